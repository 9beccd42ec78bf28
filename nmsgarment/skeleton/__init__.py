"""Scaling, inverse kinematics and dynamics, and muscle geometry. The only user of OpenSim."""
