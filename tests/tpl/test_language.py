"""C++ and ADMB's library. Each expected text is what ADMB 13.2 prints for the same code."""

import pytest

SHARED = r"""
GLOBALS_SECTION
  #include <admodel.h>
  #define SHOW(x) cout << #x "=" << x << ";";
  #define TWICE(x) (2*(x))
  #define JOIN(a,b) a##b
  #if defined(SHOW) && TWICE(2) > 3
  const int level = 1;
  #elif 1
  const int level = 2;
  #else
  const int level = 3;
  #endif
  int which(int) { return 1; }
  int which(double) { return 2; }
  int which(const prevariable&) { return 3; }
  int which(const dvector&) { return 4; }
  int which(const dvar_vector&) { return 5; }
  double scaled(double x, double by = 10) { return x*by; }
  int factorial(int n);
  int factorial(int n) { return n < 2 ? 1 : n*factorial(n - 1); }
  class Unused { public: int x; };
FUNCTION void bump(int& counter, double copy)
  counter++;
  copy = 0;
FUNCTION void scribble(dvector shared)
  shared(1) = 9;
"""
V = 'dvector v(1,4); v.fill("{3,1,4,2}"); '
M = 'dmatrix m(1,2,1,2); m(1).fill("{2,1}"); m(2).fill("{4,5}"); '

CASES = {
    "integer division": ("cout << 7/2 << -7/2 << -7%3 << 1/2*4. << 7/2.;", "3-3-103.5"),
    "conversions": ("int i = 2.9; i += 0.5; cout << i << int(-2.9) << (double) 1/4 << 010;", "2-20.258"),
    "precedence": ("cout << 2+3*4-6/2 << (1 < 2 == 1) << (!0 && 0 || 1) << -2*-3 << (6 & 3 | 8);", "1111610"),
    "a mixed choice is real": ("cout << (1 ? 1 : 2.0)/2;", "0.5"),
    "steps": ("int i = 1; int j = i++; int k = ++i; cout << j << k << i--; cout << i;", "1332"),
    "scopes": ("int i = 1; { int i = 2; cout << i; } for (int i=5; i<6; i++) cout << i; cout << i;", "251"),
    "loops": (
        "int i, j; for (i=0, j=9; i<j; i++, j--) { if (i==1) continue; if (i==3) break; cout << i; }"
        "do cout << j; while (0); while (j > 4) cout << --j;",
        "02654",
    ),
    "switch": (
        "for (int i=1; i<5; i++) switch (i) { case 1: cout << 'a'; case 2: cout << 'b'; break; "
        "default: cout << 'd'; case 3: continue; }",
        "abbd",
    ),
    "dangling else": ("if (1) if (0) cout << 1; else cout << 2;", "2"),
    "macros": ("int xy = 4; SHOW(xy) cout << TWICE(1+JOIN(x,y)) << level;", "xy=4;101"),
    "overloads": (
        V + "cout << which(1) << which(1.) << which(a) << which(value(a)) << which(v) << which(a*v);",
        "123245",
    ),
    "defaults and recursion": ("cout << scaled(2) << scaled(2,3) << factorial(5);", "206120"),
    "references": ("int n = 1; double x = 5; bump(n, x); int& r = n; r *= 3; cout << n << x;", "65"),
    "arrays are passed shared": (V + "scribble(v); cout << v;", " 9 1 4 2"),
    "alias and copy": (
        V
        + "dvector w = v; dvector c(1,4); c = v; dvar_vector d = v; v(1) = 0; cout << w(1) << c(1) << d(1);",
        "033",
    ),
    "slices keep indices": (
        V + "v(2,3) = 7; cout << v << ' ' << v(3,4).indexmin() << v.sub(2,4)[4];",
        " 3 7 7 2 32",
    ),
    "shifts": (
        V + "dvector w(1,4); w = 0; w(2,4) = ++v(1,3); v.shift(0); cout << w << v(0) << v.indexmax();",
        " 0 3 1 433",
    ),
    "gather": (V + 'ivector k(0,1); k.fill("{4,1}"); cout << v(k) << v(k).indexmin();', " 2 30"),
    "double as index": (V + "double i = 2.7; cout << v(i);", "1"),
    "products": (M + "cout << m(1)*m(2) << m*m(1) << m(1)*m << endl << m*m;", "13 5 13 8 7\n 8 7\n 28 29"),
    "broadcast": (M + "m = m + 1.; m(1) /= 2; cout << 1. - m << 6/m(2);", " -0.5 0\n -4 -5 1.2 1"),
    "sums": (
        M + "cout << rowsum(m) << colsum(m) << ' ' << sum(m) << norm2(m) << size_count(m) << max(m);",
        " 3 9 6 6 124645",
    ),
    "moments": (
        V + "cout << mean(v) << ' ' << var(v) << ' ' << std_dev(v) << first_difference(v) << sort(v);",
        "2.5 1.25 1.11803 -2 3 -2 1 2 3 4",
    ),
    "matrix algebra": (
        M + "cout << det(m) << solve(m, m(1)) << inv(m)(1) << column(trans(m),2) << ' ' << ln_det(m);",
        "6 1.5 -1 0.833333 -0.166667 4 5 1.79176",
    ),
    "cholesky": (M + "cout << choleski_decomp(m*trans(m));", " 2.23607 0\n 5.81378 2.68328"),
    "ragged": (
        'ivector n(1,2); n.fill("{1,3}"); d3_array r(1,2,1,n,0,1); '
        "r = 1; cout << sum(r) << r(2).rowmax() << endl << r;",
        "83\n 1 1\n 1 1\n 1 1\n 1 1",
    ),
    "allocation": (
        V + "dvector w; w = v; dmatrix m; m.allocate(1,2); "
        "m(2).allocate(3,4); v = 0; cout << w << m(2).indexmax();",
        " 0 0 0 04",
    ),
    "C arrays": ("double c[3] = {1, 2}; c[2] += c[1]; cout << c[0] << c[2];", "12"),
    "strings": (
        'adstring s = adstring("ab") + "cd" + str(12); adstring_array l; '
        'l += s; cout << s(2,3) << length(s) << l(1) << (s == adstring("x"));',
        "bc6abcd120",
    ),
    "formats": (
        V + "cout << 1e-7 << ' ' << 1234567.0 << setw(4) << v << setprecision(2) << std::fixed << 0.126; "
        "cout << std::defaultfloat << setprecision(6);",
        "1e-07 1.23457e+06    3    1    4    20.13",
    ),
    "no errors in arithmetic": (
        "double z = 0; cout << 1/z << log(z) << exp(1e4 + z) << pow(z, -1);",
        "inf-infinfinf",
    ),
    "mfexp": (
        "cout << mfexp(1.) << ' ' << mfexp(a + 63)/exp(60) << ' ' << mfexp(a - 63)*exp(60);",
        "2.71828 1.75 0.571429",
    ),
    "posfun": ("dvariable pen = 1; cout << posfun(a - 1, 1., pen); cout << ' ' << pen;", "0.333333 1.04"),
    "normal approximations": (
        "cout << setprecision(8) << cumd_norm(-3.) << ' ' << inv_cumd_norm(0.975) << setprecision(6);",
        "0.0013499672 1.9599626",
    ),
    "gamma": (
        "cout << gammln(a + 0.5) << ' ' << cumd_gamma(2., 3.) << ' ' << inv_cumd_gamma(a + 0.3, a + 2.5) "
        "<< ' ' << log_comb(5., 2.);",
        "0.572365 0.323324 1.49995 2.30259",
    ),
    "densities": (
        "cout << log_density_poisson(2., a + 3) << ' ' << log_negbinomial_density(2., a + 3, a + 2) << ' ' "
        "<< dnorm(a + 1, 0., 2., true);",
        "-1.49592 -1.67398 1.73709",
    ),
    "spline": (
        V + "dvector x(1,4); x.fill_seqadd(0,1); dvar_vector y = v; "
        "vcubic_spline_function s(x, y); cout << s(0.5) << ' ' << s(2.25);",
        "1.925 3.77188",
    ),
    "bicubic spline": (
        V + "dvector x(1,4), y(1,3); x.fill_seqadd(0,1./3); y.fill_seqadd(0,.5); dvar_matrix k(1,3,1,4); "
        "k(1) = v; k(2) = square(v); k(3) = 1; "
        "dvar_matrix s(5,9,0,3); bicubic_spline(x, y, k, s); cout << s(7);",
        " 2.5 8.00556 7.50556 1",
    ),
    "random numbers": (
        "random_number_generator g(7); dvector z(1,2); z.fill_randn(g); cout << z << ' ' << randu(g);",
        " 0.321663 -1.39993 0.978223",
    ),
    "smooth absolute value": ("cout << sfabs(a - 2) << ' ' << sfabs(a + 0.0005);", "2 0.000375"),
}


@pytest.mark.parametrize(("code", "expected"), CASES.values(), ids=CASES)
def test_code_prints_what_it_prints_in_admb(printed, code, expected):
    assert printed(code, rest=SHARED) == expected
