package elfinfo

import "strconv"

// A register is a name for all or part of a general register.
type register struct {
	number int // GDB's
	shift  int
	whole  bool
}

var registers = func() map[string]register {
	table := map[string]register{}
	add := func(number int, whole string, parts ...string) {
		table["%"+whole] = register{number: number, whole: true}
		for _, name := range parts {
			table["%"+name] = register{number: number}
		}
	}
	for i, letter := range []string{"a", "b", "c", "d"} {
		add(i, "r"+letter+"x", "e"+letter+"x", letter+"x", letter+"l")
		table["%"+letter+"h"] = register{number: i, shift: 8}
	}
	for i, name := range []string{"si", "di", "bp", "sp"} {
		add(4+i, "r"+name, "e"+name, name, name+"l")
	}
	for i := 8; i < 16; i++ {
		name := "r" + strconv.Itoa(i)
		add(i, name, name+"d", name+"w", name+"b")
	}
	return table
}()

// addressRegister accepts only 64-bit registers, since an Arg cannot say that
// an address wraps at 32 bits.
func addressRegister(name string) (number int, ok bool) {
	r := registers[name]
	return r.number, r.whole
}
