"""The search for an optimum: phases, restarts and the final Newton steps, on any back end."""
