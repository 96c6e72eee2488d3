"""The paper's six methods. Each is an endless generator of steps that follows the paper's box."""
