"""The iteration, the certificate and the derivative that every convex model shares."""
