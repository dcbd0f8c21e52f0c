"""The `losses` block of both tasks that fit PD models: VaR and ES in money, from stored PDs."""
