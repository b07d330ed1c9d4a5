// The frame for cpp_cases.txt. The code of a case takes the place of the word in capitals.
GLOBALS_SECTION
  #include <admodel.h>
  #include <statsLib.h>
  #include <ecolib.h>
  #include <algorithm>
  #include <limits>
  #include <sstream>
  #include <vector>
  #define P(x) cout << (x) << "; ";
  typedef double Real;
  enum Stage { first, second = 5, third };
  struct Point { double weight; int count; };
  typedef struct { dvector values; } Holder;
  class Curve {
    double height;
    dvar_vector shape;
   public:
    Curve(double height, int count = 2) : height(height), shape(1,count) { shape = height; }
    ~Curve() {}
    dvariable area() const { return height*sum(shape); }
    void stretch(const prevariable& by, int times = 1);
  };
  void Curve::stretch(const prevariable& by, int times) { shape *= by*times; this->height += value(area()); }
  int shifted(int x, int by = 10);
  int shifted(int x, int by) { return x + by; }
  void grow(Point& point) { point.count += 10; }
  void extend(adstring_array names) { names += "z"; }
  void triple(int* x) { *x *= 3; }
  double add_up(const double items[], int count) { double t = 0; while (count--) t += *items++; return t; }
  int counter() { static int calls = 4; return ++calls; }
  template <typename T> T twice(const T& x) { return 2*x; }
  template <class T> T larger(const T& x, const T& y) { return x > y ? x : y; }
  dvariable larger(const prevariable& x, const prevariable& y) { return x > y ? x : y; }
  template <class T> std::string as_text(T x) { std::ostringstream s; s << x; return s.str(); }
DATA_SECTION
INITIALIZATION_SECTION
  a 0.7
PARAMETER_SECTION
  init_number a
  objective_function_value f
PROCEDURE_SECTION
  f = square(a);
PRELIMINARY_CALCS_SECTION
  {
    dvector d("{1,2,3,5}");
    ivector iv("{1,2,3,4}");
    dvar_vector v = 1.5*d + 0.5;
    cout << setprecision(7);
    CASE
  }
