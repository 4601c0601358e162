"""The figures that the paper reports for its own feeder, to be quoted beside ours."""

METHODS = {
    "circuit": {"rmse_pu": 0.003293, "mae_pu": 0.0014, "max_pu": 0.0337, "mean_vmin_pu": 0.9253},
    "direct": {"rmse_pu": 0.003189},
    "wls_slack_v": {"rmse_pu": 0.014424, "mae_pu": 0.0064, "max_pu": 0.1095, "mean_vmin_pu": 0.9013},
    "wls_all_v": {"rmse_pu": 0.046106, "mae_pu": 0.0326, "max_pu": 0.2045, "mean_vmin_pu": 1.0167},
    "wls_matched": {"rmse_pu": 0.002534, "mae_pu": 0.001481, "max_pu": 0.019941},
}
SENSITIVITY_RMSE_PU = {("loss_factor", 0.0): 0.008531, ("pv_envelope", 0.40): 0.008120, ("q_weight", 1.0): 0.003686}
# Each with its place in benchmark.json, and its format.
DIAGNOSTICS = (
    ("True mean V_min, p.u.", "truth.mean_vmin_pu", ".4f", 0.9306),
    ("True lowest V_min, p.u.", "truth.min_vmin_pu", ".4f", 0.8156),
    ("Circuit's lowest V_min, p.u.", "methods.circuit.min_vmin_pu", ".4f", 0.7834),
    ("True snapshots under 0.90 p.u.", "truth.snapshots_under_0_90", "d", None),
    ("Circuit's snapshots under 0.90 p.u.", "methods.circuit.snapshots_under_0_90", "d", 156),
    ("True losses over load", "truth.loss_factor", ".3f", 0.050),
    ("Head P residual, mean, kW", "head_residual.circuit.mean_p_kw", ".3f", 0.614),
    ("The same as % of the mean head power", "head_residual.circuit.mean_p_percent", ".2f", 0.45),
    ("Head P residual, largest, kW", "head_residual.circuit.max_abs_p_kw", ".3f", 15.394),
    ("Head P residual, share above zero", "head_residual.circuit.positive_p_share", ".3f", 0.3423),
    ("Head Q residual, mean, kvar", "head_residual.circuit.mean_q_kvar", ".3f", 1.107),
    ("Head Q residual, largest, kvar", "head_residual.circuit.max_abs_q_kvar", ".3f", 3.379),
    ("Coupler transfer, mean, kW", "couplers.mean_transfer_kw", ".3f", 167.985),
    ("Coupler transfer, largest, kW", "couplers.max_transfer_kw", ".3f", 315.589),
    ("Its deviation from the priors, mean, kW", "couplers.mean_deviation_kw", ".2e", 1.14e-5),
    ("The same as a share of the transfer", "couplers.mean_deviation_share", ".2e", 8.12e-8),
    ("Circuit from direct, RMSE, p.u.", "circuit_vs_direct.rmse_pu", ".2e", 1.74e-4),
    ("Circuit from direct, largest, p.u.", "circuit_vs_direct.max_pu", ".2e", 1.06e-3),
)
