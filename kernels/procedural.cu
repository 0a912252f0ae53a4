// The product of a procedural matrix. A thread draws one segment of one row, bit for bit as
// src/cpu/drawing.rs does, which explains the steps.

#include "sections.cuh"
#include "sums.cuh"

struct Drawing {
    // The law. The scale is the bits of a float.
    u64 log_width, dither, scale;
    // The two words of the seed, and the first column.
    const u32* key;
    // The rows to draw, as `sample * rows + row` less the first of their section.
    u32* list;
    Sections sections;
    u64 rows, columns;
    // Whether the rows are the inputs.
    u64 push;
};

DEVICE u32 rotate(u32 x, u32 bits) { return x << bits | x >> (32 - bits); }

struct Stream {
    u32 a, b;

    DEVICE Stream(u32 high, u32 low, u32 row, u32 segment) : a(row + high), b(segment + low) {
        u32 third = high ^ low ^ 0x1bd11bda;
        mix(13, 15, 26, 6, low, third + 1);
        mix(17, 29, 16, 24, third, high + 2);
        mix(13, 15, 26, 6, high, low + 3);
        mix(17, 29, 16, 24, low, third + 4);
        mix(13, 15, 26, 6, third, high + 5);
    }

    DEVICE void round(u32 bits) {
        a += b;
        b = rotate(b, bits) ^ a;
    }

    DEVICE void mix(u32 first, u32 second, u32 third, u32 fourth, u32 to_a, u32 to_b) {
        round(first), round(second), round(third), round(fourth);
        a += to_a, b += to_b;
    }

    DEVICE u32 next() {
        u32 word = a * 0x9e3779bb, mixed = a ^ b;
        a = rotate(a, 26) ^ mixed ^ mixed << 9;
        b = rotate(mixed, 13);
        return word;
    }
};

DEVICE float polynomial(float x, float c) { return __uint_as_float(__float_as_uint(c * x) & ~1u); }

template <class... Rest>
DEVICE float polynomial(float x, float c, Rest... rest) {
    return polynomial(x, polynomial(x, rest...) + c);
}

DEVICE float below(i32 top, float x) {
    u32 bits = __float_as_uint(x);
    float rest = 2 - __uint_as_float(bits & 0x007fffff | 0x3f800000);
    float whole = top + 126 - i32(bits >> 23);
    return whole + polynomial(rest, 0.7212215f, 0.18257241f, 0.047077898f, 0.056537416f,
                              -0.033250563f, 0.025841346f);
}

DEVICE u32 gap(Drawing drawing, Stream& stream) {
    u32 dither = drawing.dither, low = stream.b & dither;
    float width = i32(1 << drawing.log_width);
    float gap = below(31, i32(stream.next() >> 1 | 1)) * __uint_as_float(drawing.scale);
    return i32(fminf(gap, width)) & ~dither | low;
}

DEVICE float normal(u32 word) {
    float x = below(0, below(32, i32(word & 0x7fffffff | 1)));
    float size = polynomial(x, -0.60214007f, 0.06411951f, -0.0073905285f, 0.00080272957f,
                            -3.1840795e-5f, 5.8581504e-6f);
    return __uint_as_float(__float_as_uint(size) ^ word & 0x80000000);
}

// The weight of the stored twin, which a fused multiply-add would round otherwise.
DEVICE float vary(float weight, float spread, float z) {
    return __fadd_rn(weight, __fmul_rn(spread, z));
}
DEVICE double vary(double weight, double spread, float z) {
    return __dadd_rn(weight, __dmul_rn(spread, z));
}

// Clears the sums, and lists the `wanted` ones among the rows of all samples.
KERNEL list_rows(Zeros zeros, Drawing drawing, const unsigned char* wanted) {
    zeros.clear();
    auto list = [&](u64 at, Tail& tail) {
        bool mine = at < drawing.sections.items && __ldg(wanted + at);
        u64 place = tail.reserve(mine);
        if (mine) drawing.list[place] = at % drawing.sections.span;
    };
    drawing.sections.write([](u64 at) { return at; }, list);
}

// Adds to `y`. A null `x` is 1 on the rows that are drawn.
template <class Sum>
DEVICE void draw(Drawing drawing, const Sum* weights, const Sum* x, Sum* y) {
    u32 high = __ldg(drawing.key), low = __ldg(drawing.key + 1), log_width = drawing.log_width;
    u64 first = __ldg(drawing.key + 2), end = first + drawing.columns;
    u64 segments = (end - 1 >> log_width) - (first >> log_width) + 1;
    Listing listing = drawing.sections.read();
    u64 tasks = listing.size * segments;
    Sum weight = __ldg(weights), spread = __ldg(weights + 1);
    ROLLED for (u64 task = thread_id(); task < tasks; task += thread_count()) {
        u64 k = task / segments, section = listing.section(k);
        u64 at = section * drawing.sections.span + __ldg(drawing.list + listing.place(k, section));
        u64 sample = at / drawing.rows;
        u32 row = at - sample * drawing.rows, segment = (first >> log_width) + task % segments;
        Stream gaps(high, low, row, segment), normals(high, low, row, ~segment);
        u64 start = u64(segment) << log_width, stop = min(start + (1ull << log_width), end);
        // What the row sends, or else what it has received.
        Sum own = !drawing.push ? 0 : x ? __ldg(x + at) : 1;
        ROLLED for (u64 column = start; (column += gap(drawing, gaps)) < stop; ++column) {
            Sum w = spread != 0 ? vary(weight, spread, normal(normals.next())) : weight;
            if (column < first) continue;
            u64 other = sample * drawing.columns + (column - first);
            if (drawing.push) {
                atomicAdd(y + other, own * w);
            } else if (Sum sent = __ldg(x + other); sent != 0) {
                own += sent * w;
            }
        }
        if (!drawing.push && own != 0) atomicAdd(y + at, own);
    }
}

KERNEL draw_f32(Drawing drawing, const float* weights, const float* x, float* y) {
    draw(drawing, weights, x, y);
}

KERNEL draw_f64(Drawing drawing, const double* weights, const double* x, double* y) {
    draw(drawing, weights, x, y);
}
