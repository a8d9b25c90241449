# prints: cover90
splits: {yacht: 1}
rows: validation
method: mle
sizes: []
figure: null
workers: 0
