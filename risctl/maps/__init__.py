"""Register maps: reading them, fitting them to an array, packing bits, and exports."""
