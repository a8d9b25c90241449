# prints: KS rejections
kinds: [garch_t]
stocks: 3
days: 100
held_out: 20
sizes: [[2, 50]]
rows: 40
particles: 200
