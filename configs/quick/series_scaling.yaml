# prints: growth
cases: [va2]
short: 20
long: 200
repeats: 1
