name: gaussian
regularization: null # the prior's weight; null takes it from the bounded MAP, and fit from the best fit
