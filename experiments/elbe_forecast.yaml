# A neural forecast of ELBE under unemployment scenarios, on three synthetic banks. A minute.
# On your own files, set the scenarios to your own economy's, and:
#   --set data.loans=loans.csv --set data.cashflows=cashflows.csv --set data.unemployment=rates.csv
name: elbe_forecast
task: elbe_forecast
seed: 1
data: {synthetic: workouts}
# Yearly, and only an example. Give the rate that your rules ask for, or a column of loan rates.
discount_rate: 0.05

network:
  structures: [A, B, C, D]
  slopes: [0.1, 0.5, 0.9]
studies:
  seeds: {replicates: 5}

# Unemployment in percent for the two years after the series ends: Banco de España's forecasts for
# 2020 and 2021, from Table 5 of Ramos González (2023). Differences are against the first.
scenarios:
  before_pandemic: [13.7, 13.2]
  pandemic_1: [18.3, 17.5]
  pandemic_2: [20.6, 19.1]
  pandemic_3: [21.7, 19.9]
