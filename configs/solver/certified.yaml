# null leaves an option to the solver, so that solver.name can choose any registered one.
name: certified
tolerance: null # 0.05: the bracket's width at which to stop, once the verdict is settled
max_iterations: null
