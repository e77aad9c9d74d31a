cdef extern from "prior/prior.h" nogil:
    ctypedef enum emt_potential:
        EMT_QUADRATIC, EMT_RELATIVE_DIFFERENCE

    ctypedef enum emt_derivative:
        pass

    enum:
        EMT_DIRECTIONS

    ctypedef struct emt_prior:
        int32_t shape[3]
        emt_potential potential
        emt_derivative derivative
        float gamma, epsilon
        float weights[13]
        const float *image
        const float *kappa
        const int32_t *links
        float *out
        double *plane_values
        emt_kernel kernel
        int threads

    int emt_evaluate_prior(const emt_prior *)


def evaluate_prior(const float[:, :, ::1] image not None, int derivative, relative,
                   const double[::1] weights not None, const float[:, :, ::1] kappa,
                   const int32_t[:, :, ::1] links, str kernel, int threads):
    """The value of each plane (`derivative` 0), the gradient (1) or the Hessian's diagonal (2).

    `relative` is the gamma and epsilon of the relative difference, or None for the quadratic.
    """
    cdef emt_prior prior
    cdef float[:, :, ::1] out
    cdef double[::1] plane_values
    cdef int n, done
    shape = (image.shape[0], image.shape[1], image.shape[2])
    require(1 <= min(shape) and max(shape) < 2**30, "a side of the image is empty or too long")
    require(0 <= derivative <= 2, "a prior has derivatives 0, 1 and 2")
    require(weights.shape[0] == EMT_DIRECTIONS, "a prior needs a weight for each direction")
    for n in range(3):
        require(kappa is None or kappa.shape[n] == image.shape[n], "kappa does not fit the image")
        require(links is None or links.shape[n] == image.shape[n], "the links do not fit the image")
        prior.shape[n] = image.shape[n]
    for n in range(EMT_DIRECTIONS):
        prior.weights[n] = weights[n]
    prior.potential = EMT_QUADRATIC if relative is None else EMT_RELATIVE_DIFFERENCE
    prior.gamma, prior.epsilon = relative or (0, 0)
    prior.derivative = <emt_derivative>derivative
    prior.kernel, prior.threads = checked_kernel(kernel), checked_threads(threads)
    prior.image = &image[0, 0, 0]
    prior.kappa, prior.links = NULL, NULL
    if kappa is not None:
        prior.kappa = &kappa[0, 0, 0]
    if links is not None:
        prior.links = &links[0, 0, 0]
    if derivative:
        out = result = np.empty(shape, np.float32)
        prior.out, prior.plane_values = &out[0, 0, 0], NULL
    else:
        plane_values = result = np.empty(shape[0])
        prior.out, prior.plane_values = NULL, &plane_values[0]
    with nogil:
        done = emt_evaluate_prior(&prior)
    if not done:
        raise MemoryError
    return result
