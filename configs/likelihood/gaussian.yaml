name: gaussian
regularization: null # the prior's weight; null estimates it
