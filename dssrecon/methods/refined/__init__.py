"""The refined method: Bayesian state estimation on the injections. docs/methods.md gives the equations.

| File | In the equations |
| --- | --- |
| state | x: each connection's P and Q, and the source |
| prior, generation, smart_meters | Its mean and covariance D, before and after the customers' own power readings |
| sensitivity, measurement_function | z = h(x), and the Jacobian H |
| gain, posterior | S = H D H' + R, and the estimate |
| inverters, volt_var | P and Q that follow the voltage, and what the head shows of them |
| power_balance, head_mismatch | The last trim, which meets the head's power, and what gave way for it |
| fit, hyperparameters, systematic_errors, bad_data | What is learned from the whole series |
| uncertainty, draws | Bands, and plausible weeks |
"""
