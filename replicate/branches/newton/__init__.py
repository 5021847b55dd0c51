"""Newton's method: plain, deflated and damped."""
