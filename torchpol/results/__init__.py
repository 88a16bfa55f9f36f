"""From stored counts to rows, derived figures and the paper's statements."""
