"""Day after day: a Kalman filter over error sources, and likelihood-ratio tests for faults."""
