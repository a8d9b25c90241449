folder: outputs/factor_study
figures: docs/figures
options: {margins: sv, method: svi}
