// The deep network, by the arithmetic of `learners/neural/kernel_network.py`.
//
// All the fits take their steps together. The step of a launch is the number of the minibatch, and
// its level is the layer. Each layer's inputs end in a column of ones, and its weights in a row of
// biases, so that a layer is a single product.
// `network.py` launches the kernels. `common.cu` explains KERNEL, its item and its PART.

const int RELU = 0;
const int TANH = 1;
const int LOGISTIC = 2;

const int ADAM = 0;
const int SGD = 1;
const int RMSPROP = 2;

struct Layer {
    float* weights;  // (fan_in + 1) × fan_out.
    float* first_moments;
    float* second_moments;
    float* inputs;   // Minibatch × (fan_in + 1).
    float* outputs;  // Minibatch × (fan_out + 1). They are the next layer's inputs.
    float* errors;   // Minibatch × fan_out: the loss's derivatives before the activation.
    int fan_in, fan_out;
};

// Adam's corrections for its moments' start at zero.
struct Decay {
    double first, second;
    float step_size, root_scale;
};

// One pass of a network over some loans, to train on them or to give their log odds.
struct Pass {
    const Layer* layers;
    const float* rows;  // From `standardise_rows`.
    const int* order;   // It is null where the loans go in their own order.
    const u8* defaults;
    const float* weights;
    float* log_odds;  // It is null in training.
    Decay* decay;
    float learning_rate, alpha;
    int count, batch_size, depth, activation, solver;
};

DEVICE int loans_in_step(const Pass& pass, int step) {
    return (int)max(0ll, min((i64)pass.batch_size, pass.count - (i64)step * pass.batch_size));
}

DEVICE int loan_at(const Pass& pass, int step, int row) {
    const int position = step * pass.batch_size + row;
    return pass.order ? pass.order[position] : position;
}

const int ROWS_GATHERED = 16;

KERNEL(gather_minibatch, Pass) {
    const Layer& first = item.layers[0];
    const int width = first.fan_in + 1,
              end = min(loans_in_step(item, step), (PART + 1) * ROWS_GATHERED);
    for (int row = PART * ROWS_GATHERED; row < end; row++) {
        const float* source = item.rows + (i64)loan_at(item, step, row) * width;
        EACH(column, width) first.inputs[(i64)row * width + column] = source[column];
    }
}

DEVICE float activated(int activation, float sum) {
    if (activation == RELU) return sum < 0 ? 0.f : sum;
    if (activation == LOGISTIC) return chances_of(sum).pd;
    const Chances<float> chances = chances_of(2 * sum);
    return chances.pd - chances.survival;
}

KERNEL(feed_forward, Pass) {
    if (level >= item.depth) return;
    const Layer layer = item.layers[level];
    const int loans = loans_in_step(item, step), width = layer.fan_in + 1;
    if (PART >= tiles_in(loans, layer.fan_out)) return;
    const bool is_last = level + 1 == item.depth;
    multiply<TERMS, CELLS>(
        tile_of(PART, loans, layer.fan_out), 0, width,
        [&](int row, int input) { return layer.inputs[(i64)row * width + input]; },
        [&](int unit, int input) { return layer.weights[(i64)input * layer.fan_out + unit]; },
        [&](int row, int unit, float sum) {
            float* outputs = layer.outputs + (i64)row * (layer.fan_out + 1);
            outputs[unit] = is_last ? sum : activated(item.activation, sum);
            if (unit == 0) outputs[layer.fan_out] = 1.f;
        });
}

// Stores the log odds, or in training their errors.
KERNEL(read_outputs, Pass) {
    const Layer& last = item.layers[item.depth - 1];
    const int loans = loans_in_step(item, step);
    EACH(row, loans) {
        const int loan = loan_at(item, step, row);
        const float log_odds = last.outputs[2 * row];
        if (item.log_odds) {
            item.log_odds[loan] = log_odds;
        } else {
            const Chances<float> chances = chances_of(log_odds);
            last.errors[row] =
                (item.defaults[loan] ? -chances.survival : chances.pd) * item.weights[loan] / loans;
        }
    }
    if (THREAD == 0 && loans && !item.log_odds) {
        Decay& decay = *item.decay;
        decay.first *= 0.9;
        decay.second *= 0.999;
        decay.step_size = item.learning_rate / (1 - decay.first);
        decay.root_scale = 1 / sqrt(1 - decay.second);
    }
}

// Gives the layer below this one its errors.
KERNEL(feed_back, Pass) {
    if (level >= item.depth) return;
    const Layer layer = item.layers[level];
    float* below = item.layers[level - 1].errors;
    const int loans = loans_in_step(item, step);
    if (PART >= tiles_in(loans, layer.fan_in)) return;
    multiply<TERMS, TERMS>(
        tile_of(PART, loans, layer.fan_in), 0, layer.fan_out,
        [&](int row, int unit) { return layer.errors[(i64)row * layer.fan_out + unit]; },
        [&](int input, int unit) { return layer.weights[(i64)input * layer.fan_out + unit]; },
        [&](int row, int input, float error) {
            const float output = layer.inputs[(i64)row * (layer.fan_in + 1) + input];
            if (item.activation == RELU) error = output > 0 ? error : 0.f;
            else error *= item.activation == TANH ? 1 - output * output : output * (1 - output);
            below[(i64)row * layer.fan_in + input] = error;
        });
}

// Each gradient goes from its register straight into the solver's step, and is never stored.
KERNEL(update_weights, Pass) {
    if (level >= item.depth) return;
    const Layer layer = item.layers[level];
    const int loans = loans_in_step(item, step), width = layer.fan_in + 1;
    if (!loans || PART >= tiles_in(width, layer.fan_out)) return;
    const float l2 = item.alpha / loans, step_size = item.decay->step_size,
                root_scale = item.decay->root_scale;
    multiply<CELLS, CELLS>(
        tile_of(PART, width, layer.fan_out), 0, loans,
        [&](int input, int row) { return layer.inputs[(i64)row * width + input]; },
        [&](int unit, int row) { return layer.errors[(i64)row * layer.fan_out + unit]; },
        [&](int input, int unit, float slope) {
            const i64 at = (i64)input * layer.fan_out + unit;
            float &weight = layer.weights[at], &first = layer.first_moments[at],
                  &second = layer.second_moments[at];
            if (input < layer.fan_in) slope = fmaf(l2, weight, slope);
            if (item.solver == ADAM) {
                first += 0.1f * (slope - first);
                second = 0.999f * second + 0.001f * slope * slope;
                weight -= step_size * first / (sqrtf(second) * root_scale + 1e-8f);
            } else if (item.solver == SGD) {
                first = 0.9f * first + slope;
                weight -= item.learning_rate * (slope + 0.9f * first);
            } else {
                second = 0.99f * second + 0.01f * slope * slope;
                weight -= item.learning_rate * slope / (sqrtf(second) + 1e-8f);
            }
        });
}
