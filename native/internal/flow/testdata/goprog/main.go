// Command goprog has a switch that compiles to a jump table.
package main

var sink int

//go:noinline
func dispatch(x int) {
	switch x {
	case 0:
		sink += 3
		fallthrough
	case 1:
		sink *= 5
		fallthrough
	case 2:
		sink ^= 7
	case 3:
		sink -= 11
		fallthrough
	case 4:
		sink *= 13
	case 5:
		sink |= 17
	case 6:
		sink &= 19
	case 7:
		sink <<= 2
	}
}

func main() { dispatch(sink) }
