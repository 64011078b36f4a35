"""One leaderboard over all the suites: what is flown, its folder, and its page."""
