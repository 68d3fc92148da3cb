/* Rows of numbers, from text and to text. Every conversion is exact, and none depends on the locale. */
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* ---- Numbers ---- */

enum { MAX_DIGITS = 19, MAX_LITERAL = 1100 };

/* digits * 10^exponent, where `digits` holds the first MAX_DIGITS significant ones. */
typedef struct {
  uint64_t digits;
  int64_t exponent;
  bool negative, shortened;
} Decimal;

static const long double TENS[] = {1e0L,  1e1L,  1e2L,  1e3L,  1e4L,  1e5L,  1e6L,  1e7L,  1e8L,  1e9L,
                                   1e10L, 1e11L, 1e12L, 1e13L, 1e14L, 1e15L, 1e16L, 1e17L, 1e18L, 1e19L,
                                   1e20L, 1e21L, 1e22L, 1e23L, 1e24L, 1e25L, 1e26L, 1e27L};
static const double EXACT_TENS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                    1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

static inline bool is_digit(char c) { return (unsigned char)(c - '0') < 10; }

/* x * 10^exponent, with one rounding for each 27 powers. */
static inline long double scaled(long double x, int64_t exponent) {
  for (; exponent > 27; exponent -= 27) x *= TENS[27];
  for (; exponent < -27; exponent += 27) x /= TENS[27];
  return exponent < 0 ? x / TENS[-exponent] : x * TENS[exponent];
}

/* The double nearest to digits * 10^exponent. */
static inline double nearest(uint64_t digits, int64_t exponent) {
  if (FLT_EVAL_METHOD == 0 && digits <= 1ull << 53 && llabs(exponent) <= 22) /* exact operands, one rounding */
    return exponent < 0 ? (double)digits / EXACT_TENS[-exponent] : (double)digits * EXACT_TENS[exponent];
  if (LDBL_MANT_DIG >= 64 && llabs(exponent) <= 350) { /* right if both ends of its error bound round alike */
    long double x = scaled(digits, exponent), error = x * LDBL_EPSILON * (int)(2 + llabs(exponent) / 27);
    if ((double)(x - error) == (double)(x + error)) return (double)x;
  }
  char text[48];
  snprintf(text, sizeof text, "%llue%lld", (unsigned long long)digits, (long long)exponent);
  return strtod(text, NULL);
}

/* The same for a literal that has more digits than its Decimal. */
static double nearest_to_literal(const char *at, const char *end, int64_t exponent) {
  char text[MAX_LITERAL + 32];
  int n = 0;
  while (!is_digit(*at) || *at == '0') at++;
  for (; at < end && (is_digit(*at) || *at == '.' || *at == ','); at++)
    if (is_digit(*at) && n < MAX_LITERAL) text[n++] = *at;
  snprintf(text + n, 32, "e%lld", (long long)(exponent - (n - MAX_DIGITS)));
  return strtod(text, NULL);
}

static inline bool whole(Decimal d, int64_t *out) {
  uint64_t limit = (uint64_t)INT64_MAX + d.negative;
  for (; d.exponent < 0 && d.digits; d.exponent++, d.digits /= 10)
    if (d.digits % 10) return false;
  for (; d.exponent > 0 && d.digits; d.exponent--, d.digits *= 10)
    if (d.digits > limit / 10) return false;
  *out = (int64_t)(d.negative ? 0 - d.digits : d.digits);
  return d.digits <= limit && !d.shortened;
}

/* ---- Reading. The text ends in a newline, which stops every scan. ---- */

typedef struct {
  int64_t labels, coordinates, values; /* the fields of a row, in that order */
  char separator, point, other_point;  /* a blank separator stands for any run of blanks */
  bool integers;
} Columns;

typedef enum { FINE, NOT_A_NUMBER, NOT_A_COORDINATE, NOT_AN_INTEGER, TOO_FEW, TOO_MANY } Fault;

typedef struct {
  int64_t rows, lines, offset; /* what was read, and where reading stopped */
  int32_t fault;
} Progress;

static inline bool is_blank(char c) { return c == ' ' || c == '\t' || c == '\r' || c == '\f' || c == 0x1a; }

static inline const char *after_blanks(const char *at) {
  for (;; at++) {
    if (at[0] == '\xc2' && at[1] == '\xa0') at++; /* a no-break space */
    else if (!is_blank(*at)) return at;
  }
}

/* The end of a lower-case `word` that the text begins with in either case, or NULL. */
static const char *after_word(const char *at, const char *word) {
  for (; *word; at++, word++)
    if ((*at >= 'A' && *at <= 'Z' ? *at + ('a' - 'A') : *at) != *word) return NULL;
  return at;
}

static bool is_comment(const char *at) {
  /* A spreadsheet writes these in place of a number. */
  static const char *const errors[] = {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"};
  if (*at != '#') return *at == '%' || (at[0] == '/' && at[1] == '/');
  for (size_t e = 0; e < sizeof errors / sizeof *errors; e++)
    if (after_word(at, errors[e])) return false;
  return true;
}

static inline const char *after_sign(const char *at, bool *negative) {
  if (at[0] == '\xe2' && at[1] == '\x88' && at[2] == '\x92') return *negative = true, at + 3; /* U+2212 */
  *negative = *at == '-';
  return at + (*at == '-' || *at == '+');
}

static inline const char *scan_digits(const char *at, Decimal *d, int fractional) {
  for (; is_digit(*at); at++) {
    if (d->digits < 1000000000000000000ull) d->digits = d->digits * 10 + (*at - '0'), d->exponent -= fractional;
    else d->shortened |= *at != '0', d->exponent += !fractional;
  }
  return at;
}

static inline const char *scan_decimal(const char *at, const Columns *columns, bool quoted, Decimal *d) {
  *d = (Decimal){0};
  const char *first = after_sign(at, &d->negative);
  at = scan_digits(first, d, 0);
  bool point = (*at == columns->point || *at == columns->other_point) && (quoted || *at != columns->separator);
  if (point) at = scan_digits(at + 1, d, 1);
  if (at - first == point) return NULL;
  bool letter = (*at | 32) == 'e' || (*at | 32) == 'd', negative;
  if (!letter && !(point && (*at == '-' || *at == '+'))) return at;
  int64_t exponent = 0;
  for (at = first = after_sign(at + letter, &negative); is_digit(*at); at++)
    if (exponent < 1000000000) exponent = exponent * 10 + (*at - '0');
  d->exponent += negative ? -exponent : exponent;
  return (letter ? at > first : at == first + 3) ? at : NULL; /* Fortran drops the letter of 1.0E-100 */
}

static inline const char *scan_real(const char *at, const Columns *columns, bool quoted, double *out) {
  Decimal d;
  const char *end = scan_decimal(at, columns, quoted, &d), *word = at;
  if (end) *out = d.shortened ? nearest_to_literal(at, end, d.exponent) : nearest(d.digits, d.exponent);
  else if ((end = after_word(word = after_sign(at, &d.negative), "nan"))) *out = NAN;
  else if ((end = after_word(word, "infinity")) || (end = after_word(word, "inf"))) *out = INFINITY;
  else return NULL;
  *out = copysign(*out, -(int)d.negative); /* signs are too random for a branch */
  return end;
}

/* The start of the next field, or NULL if the field does not end here. */
static inline const char *after_field(const char *at, bool quoted, char separator) {
  if (quoted && *(at = after_blanks(at)) != '"') return NULL;
  const char *end = at + quoted;
  if (*end == '\n') return end;
  at = after_blanks(end);
  if (*at == separator) return after_blanks(at + 1);
  return *at == '\n' || (at > end && (separator == ' ' || *at == '#')) ? at : NULL;
}

static inline const char *after_empty_fields(const char *at, char separator) {
  for (at = after_blanks(at); *at == separator || (at[0] == '"' && at[1] == '"');)
    at = after_blanks(at + 1 + (*at == '"'));
  return at;
}

/* Most coordinates are up to eight digits and one separator. Their lengths are too random for branches, so this takes
   them as one word. It needs ten bytes of text. Returns the start of the next field, or NULL for any other field. */
static inline const char *scan_plain(const char *at, char separator, int64_t *out) {
  uint64_t word;
  memcpy(&word, at, sizeof word);
  if (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__) word = __builtin_bswap64(word);
  word ^= 0x3030303030303030;
  uint64_t others = (word | (word + 0x7676767676767676)) & 0x8080808080808080; /* the bytes that are no digit */
  int n = others ? __builtin_ctzll(others) / 8 : 8;
  if (!n || !(at[n] == separator || (at[n] == '\t' && separator == ' ')) || (signed char)at[n + 1] <= ' ') return NULL;
  word <<= 64 - 8 * n; /* then join neighbours: into pairs, fours and eights */
  word = (word * 10 + (word >> 8)) & 0x00ff00ff00ff00ff;
  word = (word * 100 + (word >> 16)) & 0x0000ffff0000ffff;
  *out = (uint32_t)(word * 10000 + (word >> 32));
  return at + n + 1;
}

/* Reads one row. `*cursor` ends up after it, or at the field that is at fault. */
static inline Fault scan_row(const char **cursor, const char *end, const Columns *columns, int64_t *coords,
                             int64_t stride, void *values) {
  const char *at = *cursor;
  for (int64_t label = 0; label < columns->labels; label++) {
    if (*at == '"') /* a quoted label may hold the separator, and quotes that are doubled */
      for (bool open = true; *++at != '\n' && (open || *at == '"');) open ^= *at == '"';
    while (*at != columns->separator && *at != '\n' && !(columns->separator == ' ' && *at == '\t')) at++;
    at = after_blanks(at + (*at != '\n'));
  }
  int64_t field = 0;
  for (const char *next; field < columns->coordinates && end - at >= 10; field++, at = next)
    if (!(next = scan_plain(at, columns->separator, coords + field * stride))) break;
  for (; field < columns->coordinates + columns->values; field++) {
    *cursor = at;
    if (*at == '\n' || (*at == '#' && is_comment(at))) return TOO_FEW;
    bool quoted = *at == '"';
    if (quoted) at = after_blanks(at + 1);
    int64_t value = field - columns->coordinates;
    bool real = value >= 0 && !columns->integers;
    Decimal d;
    at = real ? scan_real(at, columns, quoted, (double *)values + value) : scan_decimal(at, columns, quoted, &d);
    if (!at || !(at = after_field(at, quoted, columns->separator))) return NOT_A_NUMBER;
    if (real) continue;
    if (value >= 0 && !whole(d, (int64_t *)values + value)) return NOT_AN_INTEGER;
    if (value < 0 && !(whole(d, coords + field * stride) && coords[field * stride] >= 0)) return NOT_A_COORDINATE;
  }
  *cursor = at = *at == '\n' ? at : after_empty_fields(at, columns->separator);
  return *at == '\n' || (*at == '#' && is_comment(at)) ? FINE : TOO_MANY;
}

/* Moves to a line's first field, and tells whether the line is a row. */
static bool find_row(const char **at, char separator) {
  if (after_word(*at, "\xef\xbb\xbf")) *at += 3; /* joined files keep their byte-order marks */
  *at = after_blanks(*at);
  return *after_empty_fields(*at, separator) != '\n' && !is_comment(*at + (**at == '"'));
}

/* Fills coords[coordinates][capacity] and values[capacity][values], and stops before a row that has no room. */
void parse_rows(const char *text, int64_t size, const Columns *given, int64_t capacity, int64_t *coords,
                int64_t *values, Progress *progress) {
  const Columns columns = *given;
  const char *at = text, *end = text + size;
  int64_t rows = 0, lines = 0;
  Fault fault = FINE;
  for (; at < end; at++, lines++) {
    if (is_digit(*at) || find_row(&at, columns.separator)) {
      if (rows == capacity) break;
      if ((fault = scan_row(&at, end, &columns, coords + rows, capacity, values + rows * columns.values))) break;
      rows++;
    }
    if (*at != '\n') at = memchr(at, '\n', end - at);
  }
  *progress = (Progress){rows, lines, at - text, fault};
}

/* ---- Reading Fortran's fixed fields ---- */

enum { MAX_WIDTH = 999, CARD = 80 };

typedef struct {
  int64_t line, column, width;
  int64_t decimals; /* how many digits lie after the point, if none is written */
  int64_t scale;    /* a number without an exponent is written times 10^scale */
  int64_t zeros;    /* whether blanks after the first character are zeros, or are nothing */
} FixedField;

typedef enum { FILLED, BLANK, ABSENT, CUT, FAULTY } State;

static inline char *put_integer(char *out, int64_t n);

/* Gives a number, without blanks in [text, end), the exponent that its field implies. Returns the new end. */
static char *with_exponent(char *text, char *end, const FixedField *field) {
  char *at = text + (*text == '-' || *text == '+');
  bool point = false, negative;
  for (*end = '\n'; is_digit(*at) || *at == '.'; at++) point |= *at == '.';
  int64_t exponent = -field->scale;
  if (at < end) {
    bool letter = (*at | 32) == 'e' || (*at | 32) == 'd' || (*at | 32) == 'q';
    const char *first = after_sign(at + letter, &negative), *digit = first;
    for (exponent = 0; is_digit(*digit); digit++)
      if (exponent < 1000000000) exponent = exponent * 10 + (*digit - '0');
    if (digit == first || digit != end) return end; /* nan, inf, or no number */
    if (negative) exponent = -exponent;
  }
  *at++ = 'e';
  return put_integer(at, exponent - (point ? 0 : field->decimals));
}

static State scan_field(const char *at, const char *end, const FixedField *field, bool integers, int64_t *value) {
  char text[MAX_WIDTH + 32], *out = text;
  for (bool zeros = field->zeros; at < end; at++) {
    if (!is_blank(*at)) *out++ = *at, zeros &= (*at | 32) != 'n';
    else if (zeros && out > text) *out++ = '0';
  }
  if (out == text) return BLANK;
  if (!integers) out = with_exponent(text, out, field);
  *out++ = '\n';
  Progress done;
  parse_rows(text, out - text, &(Columns){0, 0, 1, ' ', '.', '.', integers}, 1, value, value, &done);
  return done.rows ? FILLED : FAULTY;
}

/* Whether a word goes on past its field. Fortran aligns to the right, so the next field touches only if it is full.
   After a line's last field, that may be a label that fills the card. */
static bool is_cut(const char *line, int64_t length, const FixedField *field, const FixedField *next) {
  int64_t end = field->column + field->width;
  bool last = !next || next->line != field->line;
  if (end >= length || is_blank(line[end - 1]) || is_blank(line[end]) || (!last && next->column != end)) return false;
  int64_t stop = last ? CARD : end + next->width;
  return stop <= end || stop > length || memchr(line + end, ' ', stop - end);
}

/* Reads `count` fields into zeroed `values`, up to the first that is faulty. After the last of the `size` fields comes
   the one at `again`, `period` lines further down. Line n is text[starts[n]] up to the newline before starts[n + 1]. */
void parse_fields(const char *text, const int64_t *starts, const FixedField *fields, int64_t size, int64_t again,
                  int64_t period, int64_t count, bool integers, int64_t *values, uint8_t *states) {
  for (int64_t n = 0, k = 0; n < count; n++, k++) {
    if (k == size) k = again, starts += period;
    const FixedField *field = fields + k;
    const char *line = text + starts[field->line];
    int64_t length = starts[field->line + 1] - starts[field->line] - 1, end = field->column + field->width;
    State state = ABSENT;
    if (field->column < length)
      state = scan_field(line + field->column, line + (end < length ? end : length), field, integers, values + n);
    if (state == FILLED && is_cut(line, length, field, k + 1 < size ? field + 1 : NULL)) state = CUT;
    if ((states[n] = state) == FAULTY) return;
  }
}

/* ---- Writing ---- */

static inline char *put_digits(char *out, uint64_t n) {
  char text[20], *first = text + sizeof text;
  do *--first = (char)('0' + n % 10);
  while (n /= 10);
  while (first < text + sizeof text) *out++ = *first++;
  return out;
}

static inline char *put_integer(char *out, int64_t n) {
  if (n < 0) *out++ = '-';
  return put_digits(out, n < 0 ? 0 - (uint64_t)n : (uint64_t)n);
}

static char *put_decimal(char *out, uint64_t digits, int exponent) {
  for (; digits % 10 == 0; digits /= 10) exponent++;
  char text[20];
  int n = (int)(put_digits(text, digits) - text), point = n + exponent;
  bool scientific = point < -3 || point > 16;
  int before = scientific ? 1 : point; /* digits before the point */
  for (int i = before > 0 ? 0 : before - 1; i < n || i <= before - scientific; i++) {
    if (i == before) *out++ = '.';
    *out++ = i >= 0 && i < n ? text[i] : '0';
  }
  if (!scientific) return out;
  *out++ = 'e';
  return put_integer(out, point - 1);
}

/* Tries more and more digits until they read back as x. */
static char *put_real(char *out, double x, bool single) {
  if (signbit(x) && !isnan(x)) *out++ = '-', x = -x;
  if (x == 0 || !isfinite(x)) return (char *)memcpy(out, x == 0 ? "0.0" : isnan(x) ? "nan" : "inf", 3) + 3;
  int magnitude = (int)floor(log10(x));
  for (int count = single ? FLT_DIG : DBL_DIG; count < MAX_DIGITS; count++) {
    int exponent = magnitude + 1 - count;
    uint64_t digits = (uint64_t)llrintl(scaled(x, -exponent));
    double back = nearest(digits, exponent);
    if ((single ? (float)back : back) == x) return put_decimal(out, digits, exponent);
  }
  int n = snprintf(out, 25, "%.16e", x); /* where long double is too short to find the digits */
  out[1] = '.';
  return out + n;
}

/* Prints coords[order][rows], 1-based, and values[rows][width]. A field takes at most 26 bytes. Returns the size. */
int64_t format_rows(char *text, int64_t rows, int64_t order, const int64_t *coords, int64_t width, const void *values,
                    bool integers, bool single) {
  char *out = text;
  for (int64_t row = 0; row < rows; row++) {
    for (int64_t mode = 0; mode < order; mode++) {
      out = put_digits(out, (uint64_t)coords[mode * rows + row] + 1);
      *out++ = ' ';
    }
    for (int64_t at = row * width; at < (row + 1) * width; at++) {
      if (integers) out = put_integer(out, ((const int64_t *)values)[at]);
      else out = put_real(out, ((const double *)values)[at], single);
      *out++ = ' ';
    }
    out[-1] = '\n';
  }
  return out - text;
}
