"""Tables, figures, the HTML report and TensorBoard."""
