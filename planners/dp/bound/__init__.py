"""Lower bounds on the true, undiscretised optimum.

laws         pairs whose frontiers are one curve, shifted
dual         the convex relaxation of one law, at every price
convex       the convex bound W of a stage
prices       where to put the prices
hulls        W of staircases
optimistic   the recursion that rounds risks down, which sees dents in a frontier
recursion    both of them, over all stages
lower        the bound that users get
"""
