// A sparse symmetric matrix that is a sum of small dense elements, factored by the multifrontal
// method without pivoting. Unknowns are eliminated in their own order, a node of them at a time.
#pragma once

#include "dense.h"

namespace dcp {

class Frontal {
 public:
  using Indices = std::vector<int32_t>;

  // `node_starts` (nodes + 1,) cuts the unknowns. Each element lists its own, rising, in `unknowns`
  // from its entry of `element_starts` on. It is assembled in the front of its first.
  Frontal(Table<int32_t> node_starts, const Indices& element_starts, const Indices& unknowns)
      : nodes_(node_starts.size - 1), starts_(element_starts), places_(unknowns) {
    Indices node_of(node_starts[nodes_.size()]), place(node_of.size(), -1), seen(place);
    for (size_t k = 0; k < nodes_.size(); ++k) {
      nodes_[k].first = node_starts[k], nodes_[k].pivots = node_starts[k + 1] - node_starts[k];
      std::fill_n(node_of.begin() + nodes_[k].first, nodes_[k].pivots, k);
    }
    for (size_t e = 0; e + 1 < starts_.size(); ++e) {
      if (starts_[e] < starts_[e + 1]) nodes_[node_of[unknowns[starts_[e]]]].elements.push_back(e);
    }
    for (size_t k = 0; k < nodes_.size(); ++k) {
      find_rows(k, seen, place);
      const Node& node = nodes_[k];
      if (node.rest()) nodes_[node_of[node.rows[node.pivots]]].children.push_back(k);
    }
    plan();
    inverse_pivots_.resize(node_of.size());
  }

  double operations = 0;  // of one factorization

  // add(element, its unknowns' places in the front, the front) assembles the matrix.
  // pivot_of(unknown, its diagonal) may repair a pivot.
  template <class Add, class PivotOf>
  void factor(Add add, PivotOf pivot_of) {
    panels_.resize(panel_size_), stack_.resize(stack_size_),
        room_.resize(Dense::room_for(widest_) + 8);
    double* aligned = room_.data() + (-reinterpret_cast<uintptr_t>(room_.data()) % 64) / 8;
    for (int32_t k : order_) {
      const Node& node = nodes_[k];
      const Dense front(aligned, node.rows.size());
      front.clear();
      for (int32_t e : node.elements) add(e, &places_[starts_[e]], front);
      for (int32_t child : node.children) extend_add(nodes_[child], front);
      front.eliminate(node.pivots, &inverse_pivots_[node.first], [&](int64_t j, double diagonal) {
        return pivot_of(node.first + j, diagonal);
      });
      double *panel = panels_.data() + node.panel, *update = stack_.data() + node.update;
      for (int64_t j = 0; j < front.order; ++j) {
        double*& to = j < node.pivots ? panel : update;
        to = std::copy(front.column(j) + j, front.column(j) + front.order, to);
      }
    }
  }

  // (unknowns,) in place.
  void solve(double* x) {
    double* own = room_.data();
    for (int32_t k : order_) {
      const Node& node = nodes_[k];
      const int64_t size = node.rows.size();
      double* column = panels_.data() + node.panel;
      for (int64_t i = 0; i < size; ++i) own[i] = x[node.rows[i]];
      for (int64_t j = 0; j < node.pivots; column += size - j++) {
        add_multiple(-own[j] * inverse_pivots_[node.first + j], column + 1, own + j + 1,
                     size - j - 1);
      }
      for (int64_t i = 0; i < size; ++i) x[node.rows[i]] = own[i];
    }
    for (auto k = order_.rbegin(); k != order_.rend(); ++k) {
      const Node& node = nodes_[*k];
      const int64_t size = node.rows.size();
      double* column = panels_.data() + node.panel + triangle(size) - triangle(node.rest());
      for (int64_t i = 0; i < size; ++i) own[i] = x[node.rows[i]];
      for (int64_t j = node.pivots - 1; j >= 0; --j) {
        column -= size - j;
        own[j] =
            (own[j] - dot(column + 1, own + j + 1, size - j - 1)) * inverse_pivots_[node.first + j];
        x[node.first + j] = own[j];
      }
    }
  }

 private:
  struct Node {
    int32_t first, pivots;
    Indices rows;       // the unknowns of its front, rising: its pivots, and then the rest
    Indices in_parent;  // where the rest lie in the parent's front
    Indices elements, children;
    int64_t panel, update;  // where its columns of L D are kept, and its Schur complement

    int64_t rest() const { return rows.size() - pivots; }
  };

  static int64_t triangle(int64_t order) { return order * (order + 1) / 2; }

  void find_rows(int32_t k, Indices& seen, Indices& place) {
    Node& node = nodes_[k];
    auto include = [&](int32_t unknown) {
      if (std::exchange(seen[unknown], k) != k) node.rows.push_back(unknown);
    };
    for (int32_t j = 0; j < node.pivots; ++j) include(node.first + j);
    for (int32_t e : node.elements)
      std::for_each(&places_[starts_[e]], places_.data() + starts_[e + 1], include);
    for (int32_t c : node.children)
      std::for_each(nodes_[c].rows.begin() + nodes_[c].pivots, nodes_[c].rows.end(), include);
    std::sort(node.rows.begin(), node.rows.end());

    for (size_t i = 0; i < node.rows.size(); ++i) place[node.rows[i]] = i;
    for (int32_t e : node.elements) {
      for (int32_t i = starts_[e]; i < starts_[e + 1]; ++i) places_[i] = place[places_[i]];
    }
    for (int32_t c : node.children) {
      Node& child = nodes_[c];
      for (size_t i = child.pivots; i < child.rows.size(); ++i)
        child.in_parent.push_back(place[child.rows[i]]);
    }
  }

  // Each subtree is finished before the next begins, so the Schur complements form a stack.
  void plan() {
    Indices todo;
    for (size_t k = 0; k < nodes_.size(); ++k) {
      if (!nodes_[k].rest()) todo.push_back(k);
    }
    while (!todo.empty()) {
      order_.push_back(todo.back()), todo.pop_back();
      const Indices& children = nodes_[order_.back()].children;
      todo.insert(todo.end(), children.begin(), children.end());
    }
    std::reverse(order_.begin(), order_.end());
    int64_t top = 0;
    for (int32_t k : order_) {
      Node& node = nodes_[k];
      const int64_t size = node.rows.size();
      for (int32_t child : node.children) top -= triangle(nodes_[child].rest());
      node.update = top, top += triangle(node.rest());
      node.panel = panel_size_, panel_size_ += triangle(size) - triangle(node.rest());
      stack_size_ = std::max(stack_size_, top), widest_ = std::max(widest_, size);
      operations += (std::pow(size, 3) - std::pow(node.rest(), 3)) / 3;
    }
  }

  void extend_add(const Node& child, const Dense& front) const {
    const double* update = stack_.data() + child.update;
    const int32_t* place = child.in_parent.data();
    for (int64_t j = 0, size = child.rest(); j < size; ++j) {
      double* column = front.column(place[j]);
#pragma GCC unroll 4
      for (int64_t i = j; i < size; ++i) column[place[i]] += *update++;
    }
  }

  std::vector<Node> nodes_;
  Indices starts_, places_, order_;
  int64_t panel_size_ = 0, stack_size_ = 0, widest_ = 0;
  std::vector<double> panels_, stack_, room_, inverse_pivots_;
};

}  // namespace dcp
