# ELBE and LGD in-default of three synthetic banks, after Ramos González (2023). Under a minute.
# On your own files, set the two windows to your own history, and:
#   --set data.loans=loans.csv --set data.cashflows=cashflows.csv
name: elbe
task: elbe
seed: 1
data: {synthetic: workouts}

# The back-tests reject, and rightly: the synthetic years outside this window follow higher
# unemployment than most of those inside, so their true ELBE is several points higher.
estimation: {from: 2000-01-01, to: 2016-12-31}
downturn: {from: 2012-01-01, to: 2014-12-31}
open_cases: complete
# Yearly, and only an example. Give the rate that your rules ask for, or a column of loan rates.
discount_rate: 0.05

studies:
  bootstrap: {replicates: 1000}
