"""Measured crossovers. Each changes the time that a solve takes, and none its certificate."""

# benchmarks/lasso.py independent
FIRST_WORKING_SET = 64  # a solve on fewer columns takes no less time
LARGEST_WORKING_SHARE = 0.7  # leaving out fewer columns than this saves less than another round costs
FULL_SHARE = 0.75  # a set of which so much comes into use was far too small
ABANDONED_SHARE = 0.5  # if so many of its new columns come into use, a set is not the last, and is left
MANY_COLUMNS = 600  # from here a factorisation of all columns costs more than several rounds on a few
STRONG_LAM = 0.005  # of lam_max; below it, a solve from zero ends up with most columns
STEADY_SHARE, STEADY_COUNT = 0.25, 8  # sign changes between checks from which a polish seldom succeeds

# benchmarks/lasso.py solvers path
FEW_COLUMNS = 100  # up to here, an eigendecomposition costs next to nothing
FACTORISATIONS = 6  # Cholesky factors that together cost half an eigendecomposition
LAM_SPREAD = 10.0  # strengths within this factor converge about as fast with one ρ
RHO_SPREAD = 40.0  # the same, with room for outputs that differ
RHO_TOLERANCE = 2.0  # a ρ that is off by less does not repay a new factor
COEFFICIENTS_AT_ONCE = 2**16  # more make no product faster, and lose the start from the strength before
PROBLEMS_PER_PRODUCT = 8  # a product for fewer waits for memory, and takes as long
ITERATION_OVERHEAD = 3e6  # the time that Python takes for an iteration, as the entries of such a product
POLISH_CREDIT = 4  # the splitting alone would need several times the iterations that it has taken so far
GATHER_COST = 400  # gathering the matrix of a support costs as much as factoring one of this size

# benchmarks/lasso.py lasso_cv
COSTLY_PRODUCT = 250_000  # outputs × columns², from which each fold that is held out takes a noticeable time
LEVEL = 1e-2  # an objective that moves by less between checks gives held-out errors within about 1%
LEVEL_ON_A_SET = 0.03  # of that: the next set is chosen by the gradient, which settles later
RANKING_VIOLATION = 1.2  # of lam: columns left out that violate by less do not change the ranking
RANKING_POLISH_SIZE, RANKING_POLISH_EVERY = 24, 40  # splitting is slow on tiny supports, and a polish cheap

# benchmarks/lasso.py head lasso_sparse
CHUNK_ELEMENTS = 4_100_000  # just under 32 MiB of float64, above which the allocator maps fresh pages
LEAST_CHUNK_ROWS = 2048  # a product of under half as many rows spends more time merging than multiplying
MOST_SPARSE_GRAM_COLUMNS = 1000  # beyond, products with the sparse rows beat a dense factorisation

# benchmarks/svm.py newton
FEW_COORDINATES = 128  # up to here, a Hessian is cheaper than any conjugate gradients
COORDINATES_PER_ROUND = 18  # a Hessian costs about as much as width/18 rounds of them
THREADED_ELEMENTS = 2**19  # a product with fewer entries is over before a second thread helps
SAMPLE_ROWS, SAMPLED_ROUND = 2, 0.25  # a sample's rows for each coordinate, and the cost of a round on it
STIFF_DIRECTIONS = 48  # more take longer to find than they save

MARGIN = 0.9  # of tol, at which solvers stop, so that rounding the answer to float32 does not tip it over
