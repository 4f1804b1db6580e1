"""S-parameters in tables: state tables, and what analysers and field solvers export."""
