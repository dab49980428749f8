// A proxy's network on a group of tiles: `Mlp` of predictor/network.py, and the head.
// A block of weights serves the whole group while it is in the cache. Sums run in the same order
// for a tile and for one instance.
#pragma once

#include "anchors.h"
#include "response.h"

namespace dcp {

constexpr int kFloats = 2 * kLanes;
constexpr int kLayerStep = 32;  // a layer's width is padded to a multiple of this
typedef float Floats __attribute__((vector_size(4 * kFloats), aligned(4), may_alias));
typedef int32_t Bits __attribute__((vector_size(4 * kFloats)));

struct Layer {
  int64_t inputs, width, kind;
};
static_assert(kColumns<Layer> == 3);
enum LayerKind { kSilu, kResidualSilu, kCode, kLogits };  // the last is a side branch

struct Network {
  Features features;
  Response response;
  Table<Layer> layers;
  Table<float> kernels;  // each (width / kLayerStep, inputs + 1, kLayerStep); the bias is last
  Table<float> outages;  // (branches + generators, first width) what each adds to the first layer
  Table<double> head;    // (outputs / kHeadStep, code + anchors + 1, kHeadStep)
  Anchors anchors;
};

// x / (1 + exp(-x)), from exp(-x) = 2^k exp(r) with a whole k and |r| <= log(2) / 2.
inline Floats silu(Floats x) {
  Floats y = -x;
  y = y > 87.f ? 87.f - Floats{} : y > -87.f ? y : -87.f - Floats{};
  const Bits k = __builtin_convertvector(y * 1.44269504f + 127.5f, Bits);  // biased by 127
  const Floats whole = __builtin_convertvector(k - 127, Floats);
  const Floats r = (y - whole * 0.693359375f) + whole * 2.12194440e-4f;
  Floats series = 1.f / 5040 - Floats{};
  for (float c : {1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f}) series = series * r + c;
  return x / (1.f + series * (Floats)(k << 23));
}

// out[instance][unit] from in[instance * across + input * along], for W instances at a time.
template <int W>
void multiply(const Layer& layer, const float* kernel, int64_t instances, const float* in,
              int64_t across, int64_t along, float* out) {
  const int64_t inputs = layer.inputs, width = layer.width;
  for (int64_t unit = 0; unit < width; unit += 2 * kFloats) {
    const float* block = kernel + unit / kLayerStep * (inputs + 1) * kLayerStep + unit % kLayerStep;
    for (int64_t first = 0; first < instances; first += W) {
      const float *row = block, *x = in + first * across;
      Floats sum[W][2] = {};
      for (int64_t i = 0; i < inputs; ++i, row += kLayerStep, x += along) {
        const Floats* weights = reinterpret_cast<const Floats*>(row);
#pragma GCC unroll 8
        for (int k = 0; k < W; ++k) {
          sum[k][0] += x[k * across] * weights[0];
          sum[k][1] += x[k * across] * weights[1];
        }
      }
#pragma GCC unroll 8
      for (int k = 0; k < W; ++k) {
        Floats* to = reinterpret_cast<Floats*>(out + (first + k) * width + unit);
        to[0] = sum[k][0] + reinterpret_cast<const Floats*>(row)[0];
        to[1] = sum[k][1] + reinterpret_cast<const Floats*>(row)[1];
      }
    }
  }
}

inline void activate(const Layer& layer, int64_t instances, const float* in, float* out) {
  for (int64_t k = 0; k < instances * layer.width; k += kFloats) {
    Floats& x = *reinterpret_cast<Floats*>(out + k);
    x = layer.kind == kCode ? x * (1.f + 0.5f * (x < 0.f ? -x : x)) : silu(x);
    if (layer.kind == kResidualSilu) x += *reinterpret_cast<const Floats*>(in + k);
  }
}

// Fill each tile's `y`, which has room for `outputs` rounded up to a whole block of the head.
// each_outage(f) calls f(instance, part) for whatever is out: these inputs are nearly all 0.
template <class V, class EachOutage>
void predict(const Network& network, Table<Instances<V>> tiles, int64_t n_bus, int64_t outputs,
             EachOutage each_outage) {
  constexpr int W = Tile<V>::kWidth;
  const Anchors& anchors = network.anchors;
  const int64_t instances = W * tiles.size, blocks = (outputs + kHeadStep - 1) / kHeadStep;
  const int64_t length = network.head.size / (blocks * kHeadStep);
  const int64_t rank = length - 1 - anchors.size();
  V* code = scratch<V, Layer>(tiles.size * length);
  auto code_of = [&](int64_t k, int64_t i) -> AnyDouble& {
    return lane(code[k / W * length + i], k % W);
  };
  auto logit_of = [&](int64_t k, int64_t j) -> double {
    return lane(tiles[k / W].logits[j], k % W);
  };

  int64_t widest = network.features.size() + anchors.size();
  for (const Layer& layer : network.layers) widest = std::max(widest, layer.width);
  float *in = scratch<float, Network>(2 * instances * widest), *out = in + instances * widest;
  for (int64_t t = 0; t < tiles.size; ++t) {
    write_features(network.features, tiles[t], n_bus, in + t * W, instances);
    place_sources(network.response, in + t * W, instances, tiles[t].y);
    find_logits(anchors, tiles[t], n_bus);
  }
  for (int64_t k = 0; anchors.size() && k < instances; ++k) {
    float* prior = in + network.features.size() * instances + k;
    softmax(
        anchors.size(), [&](int64_t j) { return logit_of(k, j); },
        [&](int64_t j, double weight) { prior[j * instances] = weight; });
  }

  const float* kernel = network.kernels.data;
  int64_t across = 1, along = instances;
  for (const Layer& layer : network.layers) {
    multiply<W>(layer, kernel, instances, in, across, along, out);
    kernel += (layer.inputs + 1) * layer.width;
    if (layer.kind == kLogits) {
      for (int64_t k = 0; k < instances; ++k) {
        softmax(
            anchors.size(), [&](int64_t j) { return logit_of(k, j) + out[k * layer.width + j]; },
            [&](int64_t j, double weight) { code_of(k, rank + j) = weight; });
      }
      continue;
    }
    if (&layer == network.layers.data && network.outages.size) {
      each_outage([&](int64_t instance, int64_t part) {
        const float* row = network.outages.data + part * layer.width;
        for (int64_t k = 0; k < layer.width; ++k) out[instance * layer.width + k] += row[k];
        add_outage(network.response, part, tiles[instance / W].y, instance % W);
      });
    }
    activate(layer, instances, in, out);
    across = layer.width, along = 1;
    std::swap(in, out);
  }

  for (const Instances<V>& tile : tiles) spread(network.response, tile.y);

  for (int64_t k = 0; k < instances; ++k) {
    for (int64_t i = 0; i < rank; ++i) code_of(k, i) = in[k * across + i];
    code_of(k, length - 1) = 1.0;
  }
  for (int64_t b = 0; b < blocks; ++b) {
    const double* block = network.head.data + b * length * kHeadStep;
    const bool add = b * kHeadStep < network.response.gains.size;
    for (int64_t t = 0; t < tiles.size; ++t) {
      apply_head(block, code + t * length, length, add, tiles[t].y + b * kHeadStep);
    }
  }
  for (int64_t t = 0; t < tiles.size; ++t) {
    add_roots(anchors, code + t * length + rank, tiles[t].y + 3 * n_bus);
  }
}

}  // namespace dcp
