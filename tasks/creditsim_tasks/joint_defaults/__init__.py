"""The task `joint_defaults`: how the choice of PD model moves a portfolio's tail risk."""
