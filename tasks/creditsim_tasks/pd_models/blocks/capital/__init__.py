"""From stored PDs to rating grades and capital. Nothing here fits a model."""
