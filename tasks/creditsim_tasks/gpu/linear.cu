// The logit and the lasso, by the Newton's method of `learners/linear/newton.py`.
//
// The host launches the kernels below in a loop, and each fit takes part in those that its own
// phase calls for. The Hessian is most of the work, and is in single precision. The loss and the
// gradient are in double, and they alone decide where the optimum lies. A fit whose columns are too
// nearly collinear for its penalty goes on with the Hessian in double too.
// `linear.py` launches the kernels. `common.cu` explains KERNEL, its item and its PART.

const int TRYING = 0;    // A step of some length has yet to show that it lowers the objective.
const int STEERING = 1;  // The next step has yet to be found.
const int CONVERGED = 2;
const int GAVE_UP = 3;

const int MAX_STEPS_IN_SINGLE = 30;

struct Newton {
    double intercept, value;
    double shift;                // The step's change to the intercept.
    double gain, length;         // What the step promises, and the share of it that is tried.
    double curvature, residual;  // Their sums over the loans.
    int phase, steps;
    int working;     // The number of slopes that may move.
    int is_precise;  // Whether the Hessian is in double precision.
};

struct Linear {
    const float* rows;  // From `standardise_rows`.
    const u8* defaults;
    const double* weights;
    const double* deviations;
    Newton* newton;
    double* slopes;
    double* changes;
    double* tried;     // The slopes after the share of the step that is being tried.
    double* gradient;  // With one more for the intercept.
    double* means;     // Weighted by curvature, likewise.
    int* working;      // The columns whose slopes may move.
    double* log_odds;
    float* roots;     // Of each loan's curvature.
    double* losses;   // For each part.
    double* moments;  // Parts × 2 × (width + 1), from which come the gradient and the means.
    float* products;  // Blocks of rows × working × working, which add up to the Hessian.
    double* hessian;  // Working × working, in place of those once it is precise.
    double* system;   // Working × (working + 1): the Hessian, and the right-hand side.
    double* solution;
    double strength, tol;
    int count, width, rows_in_a_block, is_lasso, max_iter;
};

KERNEL(try_step, Linear) {
    const Newton newton = *item.newton;
    const int first = PART * ROWS_IN_A_PART;
    if (newton.phase != TRYING || first >= item.count) return;
    const double loss = ordered_sum(min(ROWS_IN_A_PART, item.count - first), [&](int at) {
        const int loan = first + at;
        const float* row = item.rows + (i64)loan * (item.width + 1);
        double log_odds = newton.intercept + newton.length * newton.shift;
        for (int column = 0; column < item.width; column++) {
            if (item.tried[column] != 0)
                log_odds = fma((double)row[column], item.tried[column], log_odds);
        }
        item.log_odds[loan] = log_odds;
        const double odds = exponential(-fabs(log_odds)),
                     wrong = item.defaults[loan] ? -log_odds : log_odds;
        return item.weights[loan] * (logarithm_of_ratio(odds / (2 + odds)) + fmax(wrong, 0.0));
    });
    if (THREAD == 0) item.losses[PART] = loss;
}

// The penalty is on the slopes that the columns would have with a deviation of 1.
DEVICE double strength_of(const Linear& fit, int column) {
    const double sd = fit.deviations[column];
    return fit.strength * (fit.is_lasso ? sd : sd * sd);
}

DEVICE double penalty_of(const Linear& fit, int column) {
    const double slope = fit.tried[column];
    return strength_of(fit, column) * (fit.is_lasso ? fabs(slope) : slope * slope / 2);
}

// Takes the step if it has kept enough of its promise, and halves it if not.
KERNEL(judge_step, Linear) {
    Newton newton = *item.newton;
    if (newton.phase != TRYING) return;
    double value = ordered_sum(rounded_up(item.count, ROWS_IN_A_PART),
                               [&](int part) { return item.losses[part]; });
    value += ordered_sum(item.width, [&](int column) { return penalty_of(item, column); });
    if (value <= newton.value - 1e-4 * newton.length * newton.gain) {
        EACH(column, item.width) item.slopes[column] = item.tried[column];
        newton.intercept += newton.length * newton.shift;
        newton.value = value;
        newton.phase = newton.steps < item.max_iter ? STEERING : GAVE_UP;
    } else {
        newton.length /= 2;
        if (newton.length < 1e-12) newton.phase = GAVE_UP;
        const double length = newton.phase == GAVE_UP ? 0 : newton.length;
        EACH(column, item.width)
            item.tried[column] = item.slopes[column] + length * item.changes[column];
    }
    if (THREAD == 0) *item.newton = newton;
}

KERNEL(sum_moments, Linear) {
    __shared__ double residuals[ROWS_IN_A_PART], curvatures[ROWS_IN_A_PART];
    const int first = PART * ROWS_IN_A_PART, loans = min(ROWS_IN_A_PART, item.count - first);
    if (item.newton->phase != STEERING || loans <= 0) return;
    EACH(at, loans) {
        const int loan = first + at;
        const Chances<double> chances = chances_of(item.log_odds[loan]);
        residuals[at] = item.weights[loan] * (item.defaults[loan] ? -chances.survival : chances.pd);
        curvatures[at] = item.weights[loan] * chances.pd * chances.survival;
        item.roots[loan] = sqrtf((float)curvatures[at]);
    }
    __syncthreads();
    const int stride = item.width + 1;
    EACH(column, stride) {
        double gradient = 0, mean = 0;
        for (int at = 0; at < loans; at++) {
            const double cell = item.rows[(i64)(first + at) * stride + column];
            gradient = fma(cell, residuals[at], gradient);
            mean = fma(cell, curvatures[at], mean);
        }
        item.moments[(i64)PART * 2 * stride + column] = gradient;
        item.moments[((i64)PART * 2 + 1) * stride + column] = mean;
    }
}

// Centring on the means takes the intercept out of the system.
DEVICE double centred_gradient(const Linear& fit, int column) {
    return fit.gradient[column] - fit.gradient[fit.width] * fit.means[column];
}

// A slope of the lasso that is zero, and that its gradient cannot move, stays out of the Hessian.
KERNEL(choose_working_set, Linear) {
    if (item.newton->phase != STEERING) return;
    const int stride = item.width + 1, parts = rounded_up(item.count, ROWS_IN_A_PART);
    EACH(at, 2 * stride) {
        double sum = 0;
        for (int part = 0; part < parts; part++) sum += item.moments[(i64)part * 2 * stride + at];
        (at < stride ? item.gradient[at] : item.means[at - stride]) = sum;
    }
    __syncthreads();
    const double curvature = item.means[item.width];
    EACH(column, item.width) item.means[column] /= curvature;
    __syncthreads();
    if (THREAD != 0) return;
    int working = 0;
    for (int column = 0; column < item.width; column++) {
        const bool is_held = item.slopes[column] == 0 &&
                             fabs(centred_gradient(item, column)) <= strength_of(item, column);
        if (!(item.is_lasso && is_held)) item.working[working++] = column;
    }
    item.newton->working = working;
    item.newton->curvature = curvature;
    item.newton->residual = item.gradient[item.width];
}

// A part takes one tile of the lower triangle, over one block of rows.
KERNEL(multiply_hessian, Linear) {
    __shared__ int columns[TILE_ROWS + TILE_COLUMNS];
    __shared__ float means[TILE_ROWS + TILE_COLUMNS];
    const int size = item.newton->working, tiles = tiles_in(size, size);
    if (item.newton->phase != STEERING || item.newton->is_precise || !size) return;
    const int block = PART / tiles;
    const Tile tile = tile_of(PART % tiles, size, size);
    if (block >= rounded_up(item.count, item.rows_in_a_block) ||
        tile.first_column >= tile.first_row + tile.rows)
        return;
    EACH(at, TILE_ROWS + TILE_COLUMNS) {
        const int place = at < TILE_ROWS ? tile.first_row + at : tile.first_column + at - TILE_ROWS;
        columns[at] = item.working[min(place, size - 1)];
        means[at] = item.means[columns[at]];
    }
    __syncthreads();
    auto cell = [&](int at, int loan) {
        return (item.rows[(i64)loan * (item.width + 1) + columns[at]] - means[at]) *
               item.roots[loan];
    };
    float* product = item.products + (i64)block * size * size;
    const int first = block * item.rows_in_a_block;
    multiply<CELLS, CELLS>(
        tile, first, min(item.count, first + item.rows_in_a_block),
        [&](int row, int loan) { return cell(row - tile.first_row, loan); },
        [&](int column, int loan) { return cell(TILE_ROWS + column - tile.first_column, loan); },
        [&](int row, int column, float sum) { product[(i64)row * size + column] = sum; });
}

// A part takes one row of the lower triangle.
KERNEL(multiply_hessian_precisely, Linear) {
    const int size = item.newton->working;
    if (item.newton->phase != STEERING || !item.newton->is_precise || PART >= size) return;
    const int own = item.working[PART];
    EACH(place, PART + 1) {
        const int other = item.working[place];
        const double own_mean = item.means[own], other_mean = item.means[other];
        double sum = 0;
        for (int loan = 0; loan < item.count; loan++) {
            const float* row = item.rows + (i64)loan * (item.width + 1);
            const double root = item.roots[loan];
            sum = fma((row[own] - own_mean) * root, (row[other] - other_mean) * root, sum);
        }
        item.hessian[(i64)PART * size + place] = sum;
    }
}

// Raising the diagonal by the share `lift` covers the rounding of the products. It moves no
// optimum.
DEVICE void set_up_system(const Linear& fit, const Newton& newton, double lift) {
    const int size = newton.working,
              blocks = newton.is_precise ? 0 : rounded_up(fit.count, fit.rows_in_a_block);
    auto ridge = [&](int column) { return fit.is_lasso ? 0 : strength_of(fit, column); };
    for (int row = 0; row < size; row++) {
        EACH(column, row + 1) {
            double sum = newton.is_precise ? fit.hessian[(i64)row * size + column] : 0;
            for (int block = 0; block < blocks; block++)
                sum += fit.products[((i64)block * size + row) * size + column];
            if (row == column)
                sum += lift * sum + 1e-12 * newton.curvature + ridge(fit.working[row]);
            fit.system[(i64)row * (size + 1) + column] =
                fit.system[(i64)column * (size + 1) + row] = sum;
        }
    }
    EACH(row, size) {
        const int column = fit.working[row];
        fit.system[(i64)row * (size + 1) + size] =
            -(centred_gradient(fit, column) + ridge(column) * fit.slopes[column]);
    }
    __syncthreads();
}

// Solves the system by Gauss's elimination, unless a pivot falls to this share of its diagonal.
DEVICE bool eliminate(double* system, int size, double least_share, double* solution) {
    auto at = [&](int row, int column) -> double& {
        return system[(i64)row * (size + 1) + column];
    };
    // Until the back substitution, the solution holds the inverses of the pivots.
    for (int row = 0; row < size; row++) {
        for (int column = row + THREAD; column <= size; column += THREADS) {
            double sum = at(row, column);
            for (int above = 0; above < row; above++)
                sum = fma(-at(above, column), at(above, row) * solution[above], sum);
            if (column == row) solution[row] = sum > least_share * at(row, row) ? 1 / sum : 0;
            at(row, column) = sum;
        }
        __syncthreads();
        if (solution[row] == 0) return false;
    }
    __syncthreads();
    for (int row = size - 1; row >= 0; row--) {
        const double unknown = at(row, size) / at(row, row);
        EACH(above, row) at(above, size) -= at(above, row) * unknown;
        if (THREAD == 0) solution[row] = unknown;
        __syncthreads();
    }
    return true;
}

// Coordinate descent on the quadratic model plus the lasso's penalty.
DEVICE void descend(const Linear& fit, int size, double negligible) {
    auto at = [&](int row, int column) -> double& {
        return fit.system[(i64)row * (size + 1) + column];
    };
    double* moved = fit.solution;
    EACH(row, size) moved[row] = fit.slopes[fit.working[row]];
    __syncthreads();
    for (int sweep = 0; sweep < 2000; sweep++) {
        double gain = 0;
        for (int row = 0; row < size; row++) {
            const double curvature = at(row, row), pull = curvature * moved[row] + at(row, size);
            const double strength = strength_of(fit, fit.working[row]);
            const double slope = copysign(fmax(fabs(pull) - strength, 0.0), pull) / curvature;
            const double move = slope - moved[row];
            if (move == 0) continue;
            gain += curvature * move * move;
            __syncthreads();
            if (THREAD == 0) moved[row] = slope;
            EACH(other, size) at(other, size) -= move * at(row, other);
            __syncthreads();
        }
        if (!(gain > negligible)) break;
    }
    __syncthreads();
    EACH(row, size) moved[row] -= fit.slopes[fit.working[row]];
}

KERNEL(find_step, Linear) {
    Newton newton = *item.newton;
    if (newton.phase != STEERING) return;
    const int size = newton.working;
    const double negligible = item.tol * newton.value;
    set_up_system(item, newton, newton.is_precise ? 1e-13 : 1e-7);
    if (item.is_lasso) {
        descend(item, size, negligible / 100);
    } else if (!eliminate(item.system, size, newton.is_precise ? 0 : 1e-4, item.solution)) {
        // The slopes are tried again as they stand, which leads back here with a precise Hessian.
        newton.shift = newton.gain = 0;
        newton.phase = newton.is_precise ? GAVE_UP : TRYING;
        newton.is_precise = true;
        if (THREAD == 0) *item.newton = newton;
        return;
    }
    EACH(column, item.width) item.changes[column] = 0;
    __syncthreads();
    EACH(row, size) item.changes[item.working[row]] = item.solution[row];
    __syncthreads();
    newton.shift = -newton.residual / newton.curvature - ordered_sum(item.width, [&](int column) {
        return item.means[column] * item.changes[column];
    });
    newton.gain = -newton.residual * newton.shift - ordered_sum(item.width, [&](int column) {
        const double slope = item.slopes[column], change = item.changes[column];
        const double of_penalty =
            item.is_lasso ? fabs(slope + change) - fabs(slope) : slope * change;
        return item.gradient[column] * change + strength_of(item, column) * of_penalty;
    });
    newton.length = 1;
    newton.steps++;
    newton.is_precise |= newton.steps >= MAX_STEPS_IN_SINGLE;
    newton.phase = newton.gain <= negligible ? CONVERGED : TRYING;
    if (newton.phase == TRYING) {
        EACH(column, item.width) item.tried[column] = item.slopes[column] + item.changes[column];
    }
    if (THREAD == 0) *item.newton = newton;
}

struct Scoring {
    Loans loans;
    const Input* inputs;
    const double* slopes;
    double* sums;  // The log odds without the intercept.
    int width;
};

KERNEL(sum_slopes, Scoring) {
    EACH_ROW_OF_PART(loan, item.loans.count) {
        double sum = 0;
        for (int at = 0; at < item.width; at++) {
            if (item.slopes[at] != 0)
                sum = fma(standardised(item.loans, item.inputs[at], loan), item.slopes[at], sum);
        }
        item.sums[loan] = sum;
    }
}
