"""INSPIRE (Öfverstedt, Lindblad and Sladoje): symmetric B-splines under alpha-AMD."""
