"""The leaderboard, which ranks policies over all the suites. Start at `fly_leaderboard` in `running`.

Each policy is an "entry", and each set of flights with its own table is a "part". "Cost" means a flight's score.
"""
