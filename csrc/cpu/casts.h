// The shadows of a line of voxels.
//
// A processor holds only a few dozen waiting instructions, so a long chain of them stalls it. The
// work is therefore cut into short loops over the line, each of which leaves its results in memory.
#pragma once

#include "cpu/frustum.h"
#include "cpu/pairs.h"

namespace tomo::cpu::TM_ISA {

// A stroke of a vector of footprints, with the place of each lane's first pixel.
template <class T>
struct PlacedStroke : Stroke<Lanes<T>, kStroke> {
  Offsets<T> offsets;
};

// The taps of a vector of footprints, unless they were too many to keep.
template <class T>
struct KeptTaps {
  static constexpr int kRows = 6;
  PlacedStroke<T>* first;
  PlacedStroke<T>* end;
  const Outline<Lanes<T>>* outline;

  // Like Model::taps(), but a kept stroke comes without its row and column.
  template <class Visit>
  TM_FN void visit(const View<T>& view, const Shadow<Lanes<T>>& shadow, Visit&& visit) const {
    if (!first) return taps_under(view, shadow, *outline, visit);
    for (const PlacedStroke<T>* stroke = first; stroke < end; ++stroke) visit(T(0), T(0), *stroke);
  }
};

// The places of a stroke's first pixels.
template <class T, int count>
TM_FN Offsets<T> offsets_of(const Stroke<Lanes<T>, count>&, const Window<T>& window,
                            const Lanes<T>& row, const Lanes<T>& col) {
  return Offsets<T>(window.offsets(row, col));
}

template <class T>
TM_FN const Offsets<T>& offsets_of(const PlacedStroke<T>& stroke, const Window<T>&, const Lanes<T>&,
                                   const Lanes<T>&) {
  return stroke.offsets;
}

template <class Model, class T>
class Casts {
  using V = Lanes<T>;

 public:
  // Footprints take so much room that longer lines would not stay in the nearest cache.
  static constexpr int kVectors = Model::outlined ? 8 : 32;

  // One copy of this code serves all operations. Taps are placed in `window`.
  TM_NOINLINE void cast(const View<T>& view, const Line& line, const Window<T>& window) {
    land(view, line);
    if constexpr (Model::outlined) {
      outline(view, line.vectors);
      keep_taps(view, line.vectors, window);
    }
  }

  TM_FN Shadow<V> shadow(int i, const Vec3<V>& position) const {
    const Centre& c = centres_[i];
    return {position, c.row, c.col, c.magnification, c.weight};
  }

  TM_FN const KeptTaps<T>* taps(int i) const { return Model::outlined ? taps_ + i : nullptr; }

 private:
  static constexpr int kOutlines = Model::outlined ? kVectors : 1;

  struct Centre {
    V row, col, magnification, weight;
  };

  // The arguments are copies, which no store can alias.
  TM_FN void land(const View<T> view, const Line line) {
    const Vec3<V> start = line.position(view);
    Vec3<V> position = start;
    Aim<V> aims[kVectors];
    if constexpr (Model::curved) {
      for (int i = 0; i < line.vectors; ++i, position.x += T(V::size)) {
        Aim<V> aimed = aim(view, position);
        aims[i].s = aimed.s, aims[i].root = aimed.root;
      }
      position = start;
    }
    constexpr bool weighs_later = !Model::curved && !Model::astra_weight;
    for (int i = 0; i < line.vectors; ++i, position.x += T(V::size)) {
      Shadow<V> s = Model::curved ? cast_on_cylinder<Model>(view, position, aims[i])
                                  : cast_shadow<Model>(view, position);
      Centre& c = centres_[i];
      c.row = s.row, c.col = s.col, c.magnification = s.magnification;
      if constexpr (!weighs_later) c.weight = s.weight;
    }
    for (Centre* c = centres_; weighs_later && c < centres_ + line.vectors; ++c)
      c->weight = flat_weight<Model>(view, c->row, c->col, c->magnification);
  }

  TM_FN void outline(const View<T>& view, int count) {
    const EdgeCaster<T> caster(view);
    Edges<V> edges[kVectors];
    for (int i = 0; i < count; ++i)
      edges[i] = caster(centres_[i].row, centres_[i].col, centres_[i].magnification);
    for (int i = 0; i < count; ++i) outlines_[i] = Model::outline(edges[i]);
  }

  TM_FN void keep_taps(const View<T>& view, int count, const Window<T> window) {
    constexpr int most = KeptTaps<T>::kRows;
    const T rows = view.rows;
    // At first a stroke holds only its row's start and height.
    PlacedStroke<T>* stroke = strokes_;
    for (int i = 0; i < count; ++i) {
      const Outline<V>& outline = outlines_[i];
      taps_[i] = {nullptr, nullptr, &outline};
      if (is_wide<T>(outline) || any(outline.down.width > T(most - 1))) continue;
      PlacedStroke<T>* const first = stroke;
      ShadowRows<T, V> shadow_rows(rows, centres_[i].row, centres_[i].col, outline);
      for (; shadow_rows.has_next() && stroke < first + most; ++stroke) {
        ShadowRow<V> row = shadow_rows.next(outline);
        stroke->offsets.set(window.offsets(row.row, row.col));
        stroke->at[0] = row.start, stroke->at[1] = row.height;
      }
      taps_[i].first = first, taps_[i].end = stroke;
    }
    for (int i = 0; i < count; ++i) {
      Trapezoid<V> across = outlines_[i].across;
      Pair<V> ends = across.integrals_at_ends();
      const KeptTaps<T> taps = taps_[i];
      for (PlacedStroke<T>* s = taps.first; s < taps.end; ++s) {
        auto fractions = stroke_under(across, s->at[0], s->at[1], ends);
        unrolled<kStroke>([&](auto n) TM_INLINE { s->at[n] = fractions.at[n]; });
      }
    }
  }

  Centre centres_[kVectors];
  Outline<V> outlines_[kOutlines];
  KeptTaps<T> taps_[kOutlines];
  PlacedStroke<T> strokes_[kOutlines * KeptTaps<T>::kRows];
};

}  // namespace tomo::cpu::TM_ISA
