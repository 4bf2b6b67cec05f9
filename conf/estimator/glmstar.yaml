# Cross-validated glmnet in Python, by its authors. It needs: pip install 'pmt-glm[glmnet]'
_target_: pmt.simulation.regression.glmstar.CrossValidated
l1_ratio: 1.0  # 0 for ridge
rule: 1se  # or min
study: {label: glmstar, colour: "#AA4499", marker: p}
