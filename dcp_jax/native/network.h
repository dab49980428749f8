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

// The network on some tiles, in the phases that `predict` calls.
template <class V>
class Pass {
 public:
  Pass(const Network& network, Table<Instances<V>> tiles, int64_t outputs)
      : network_(network),
        tiles_(tiles),
        instances_(W * tiles.size),
        blocks_((outputs + kHeadStep - 1) / kHeadStep),
        length_(network.head.size / (blocks_ * kHeadStep)),
        rank_(length_ - 1 - network.anchors.size()),
        code_(scratch<V, Layer>(tiles.size * length_)) {
    int64_t widest = network.features.size() + network.anchors.size();
    for (const Layer& layer : network.layers) widest = std::max(widest, layer.width);
    in_ = scratch<float, Network>(2 * instances_ * widest), out_ = in_ + instances_ * widest;
  }

  // (inputs, instances) the features, then the anchors' weights before the network corrects them.
  void read_inputs(int64_t n_bus) {
    const Anchors& anchors = network_.anchors;
    for (int64_t t = 0; t < tiles_.size; ++t) {
      write_features(network_.features, tiles_[t], n_bus, in_ + t * W, instances_);
      place_sources(network_.response, in_ + t * W, instances_, tiles_[t].y);
      find_logits(anchors, tiles_[t], n_bus);
    }
    for (int64_t k = 0; anchors.size() && k < instances_; ++k) {
      float* prior = in_ + network_.features.size() * instances_ + k;
      softmax(
          anchors.size(), [&](int64_t j) { return logit(k, j); },
          [&](int64_t j, double weight) { prior[j * instances_] = weight; });
    }
  }

  // (tiles, length) the code: the last layer's values, the anchors' weights, and a 1.
  template <class EachOutage>
  void find_code(EachOutage each_outage) {
    const float* kernel = network_.kernels.data;
    int64_t across = 1, along = instances_;
    for (const Layer& layer : network_.layers) {
      multiply<W>(layer, kernel, instances_, in_, across, along, out_);
      kernel += (layer.inputs + 1) * layer.width;
      if (layer.kind == kLogits) {
        weigh_anchors(layer.width);
        continue;
      }
      if (&layer == network_.layers.data && network_.outages.size) {
        each_outage([&](int64_t instance, int64_t part) { take_out(part, instance, layer.width); });
      }
      activate(layer, instances_, in_, out_);
      across = layer.width, along = 1;
      std::swap(in_, out_);
    }
    for (int64_t k = 0; k < instances_; ++k) {
      for (int64_t i = 0; i < rank_; ++i) code(k, i) = in_[k * across + i];
      code(k, length_ - 1) = 1.0;
    }
  }

  void write_outputs(int64_t n_bus) const {
    for (const Instances<V>& tile : tiles_) spread(network_.response, tile.y);
    for (int64_t b = 0; b < blocks_; ++b) {
      const double* block = network_.head.data + b * length_ * kHeadStep;
      const bool add = b * kHeadStep < network_.response.gains.size;
      for (int64_t t = 0; t < tiles_.size; ++t) {
        apply_head(block, code_ + t * length_, length_, add, tiles_[t].y + b * kHeadStep);
      }
    }
    for (int64_t t = 0; t < tiles_.size; ++t) {
      add_roots(network_.anchors, code_ + t * length_ + rank_, tiles_[t].y + 3 * n_bus);
    }
  }

 private:
  static constexpr int W = Tile<V>::kWidth;

  AnyDouble& code(int64_t k, int64_t i) const { return lane(code_[k / W * length_ + i], k % W); }
  double logit(int64_t k, int64_t j) const { return lane(tiles_[k / W].logits[j], k % W); }

  void weigh_anchors(int64_t width) const {
    for (int64_t k = 0; k < instances_; ++k) {
      softmax(
          network_.anchors.size(), [&](int64_t j) { return logit(k, j) + out_[k * width + j]; },
          [&](int64_t j, double weight) { code(k, rank_ + j) = weight; });
    }
  }

  void take_out(int64_t part, int64_t instance, int64_t width) const {
    const float* row = network_.outages.data + part * width;
    for (int64_t k = 0; k < width; ++k) out_[instance * width + k] += row[k];
    add_outage(network_.response, part, tiles_[instance / W].y, instance % W);
  }

  const Network& network_;
  const Table<Instances<V>> tiles_;
  const int64_t instances_, blocks_, length_, rank_;
  V* const code_;
  float *in_, *out_;  // of the current layer
};

// Fill each tile's `y`, which has room for `outputs` rounded up to a whole block of the head.
// each_outage(f) calls f(instance, part) for whatever is out: these inputs are nearly all 0.
template <class V, class EachOutage>
void predict(const Network& network, Table<Instances<V>> tiles, int64_t n_bus, int64_t outputs,
             EachOutage each_outage) {
  Pass<V> pass(network, tiles, outputs);
  pass.read_inputs(n_bus);
  pass.find_code(each_outage);
  pass.write_outputs(n_bus);
}

}  // namespace dcp
