cdef extern from "core/algebra.h" nogil:
    cdef cppclass Vec3:
        double x, y, z
        double& operator[](int)
        Vec3 operator+(Vec3)
        Vec3 operator-(Vec3)
        Vec3 operator-()
        Vec3 operator*(double)

    cdef cppclass Mat3:
        Vec3 x, y, z
        Vec3& operator[](int)
        Mat3 operator+(Mat3)
        Mat3 operator-(Mat3)
        Mat3 operator-()
        Mat3 operator*(double)
        Vec3 operator*(Vec3)
        Mat3 operator*(Mat3)
        Vec3 back(Vec3)
        Mat3 T()

    Vec3 vec(double, double, double)
    Vec3 uniform(double)
    Vec3 times(Vec3, Vec3)
    double dot(Vec3, Vec3)
    double norm(Vec3)
    Vec3 cross(Vec3, Vec3)

    Mat3 mat(Vec3, Vec3, Vec3)
    Mat3 diagonal(Vec3)
    Mat3 scalar(double)
    Mat3 outer(Vec3, Vec3)
    Mat3 skew(Vec3)
    Mat3 scale_rows(Mat3, Vec3)
    Mat3 sandwich(Mat3, Mat3)
    Vec3 diagonal_of(Mat3)
    double trace(Mat3)
    Mat3 inverse(Mat3)
    Mat3 rotation(Vec3)

    Vec3 load(const double*)
    void store(double*, Vec3)
    Mat3 load_block(const double*, int)
    void store_block(double*, int, Mat3)


cdef inline double square(double value) noexcept nogil:
    return value * value


cdef inline double clamp(double value, double low, double high) noexcept nogil:
    return low if value < low else high if value > high else value
