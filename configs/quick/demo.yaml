# prints: CRPS
out: fit
steps: 40
