# prints: exact
length: 20
guides: []
draws: 10
