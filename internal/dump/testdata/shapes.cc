// Calls a method of a derived class once.
namespace geometry {
struct Base {
	int id = 4;
};

class Square : public Base {
	long side = 6;

public:
	__attribute__((noipa)) long area(const int &factor)
	{
		return side * side * factor * id;
	}
};

int made = 11;
}

int main()
{
	geometry::Square square;
	return square.area(3) == 0;
}
