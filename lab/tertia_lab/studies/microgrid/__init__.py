"""What sees a whole microgrid: its example, graphs, costs, charts and scenario studies."""
