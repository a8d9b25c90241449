splits: {wine: 20, visits: 2, new_patients: 2}
fits: [mlp auto, linear mle, spline mle]
rows: test
