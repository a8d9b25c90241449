# The orders are those of Loaiza-Maya and Smith (2019), who have 3 for one series and 1 for the three together.
orders: {polio: 3, murder: 3, attempted_murder: 3, manslaughter: 3, homicide: 1}
margins: [auto, negative_binomial]
held_out: 0.25
