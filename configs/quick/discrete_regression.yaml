# prints: log_mass
splits: {wine: 1, visits: 0, new_patients: 0}
fits: [linear mle]
rows: validation
