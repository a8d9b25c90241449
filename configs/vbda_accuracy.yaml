rho: 0.9
margin: binary
length: 200
seed: 0
guides: [va1, va2, va3, sequential, default]
steps: null
draws: 500
