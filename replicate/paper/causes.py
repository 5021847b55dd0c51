"""Why each claim that differs does so. The command `readings` has the measurements."""

CAUSES = {
    "adaptive-as-printed": (
        "The printed test refines only if the minimiser of beta has just moved. On our symmetric "
        "mesh it stays at 1.0, so refinement stops for good. On an unstructured mesh the early "
        "models are poor, the minimiser wanders, and the same test finds 0.964."
    ),
    "deflated": (
        "The algorithm stops on an estimator that lies 150 to 1,100 times above the error, and we "
        "estimate every root, spurious ones too. With Algorithm 7's single sweep it stops at "
        "N = 21, but has then lost roots. No reading that we ran gives N = 25."
    ),
    "mean error": (
        "POD and the vanilla greedy have errors of order one wherever branches coexist, so their "
        "arithmetic mean cannot be small. With a geometric mean the paper's order holds."
    ),
    "step": (
        "tau has a constant factor that depends on the norm of the residual, which the paper does "
        "not define. With the Euclidean norm it is five times smaller, and below 1 at iteration 9."
    ),
    "channel": (
        "On our symmetric mesh the greedy sees one smooth branch. On an unstructured mesh the "
        "estimator follows the wall-hugging flow while Newton's method from zero gives the nearly "
        "symmetric one, and tau never reaches 1, as in the paper."
    ),
}

UNEXPECTED = "Unknown: this claim is reproduced in the shipped record."
