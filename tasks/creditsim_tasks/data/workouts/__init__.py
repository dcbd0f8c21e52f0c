"""Defaulted loans and their cash flows, from files or synthetic."""
