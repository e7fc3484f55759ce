"""The paper's greedy and section-wise baselines, and the field's."""
