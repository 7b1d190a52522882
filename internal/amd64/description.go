package amd64

import (
	"fmt"
	"strings"
)

// Description returns the layout as a target description (GDB manual, "i386 Features").
func (l *Layout) Description() string {
	var out strings.Builder
	out.WriteString("<?xml version=\"1.0\"?>\n<!DOCTYPE target SYSTEM \"gdb-target.dtd\">\n<target>\n")
	out.WriteString("<architecture>i386:x86-64</architecture>\n<osabi>GNU/Linux</osabi>\n")
	feature := ""
	for n, r := range l.Registers {
		if r.feature != feature {
			if feature != "" {
				out.WriteString("</feature>\n")
			}
			feature = r.feature
			fmt.Fprintf(&out, "<feature name=\"org.gnu.gdb.i386.%s\">\n%s", feature, featureTypes(feature))
		}
		group := ""
		if n >= fctrl && n < XMM0 {
			group = ` group="float"`
		} else if r.Name == "mxcsr" {
			group = ` group="vector"`
		}
		fmt.Fprintf(&out, "<reg name=%q bitsize=\"%d\" type=%q regnum=\"%d\"%s/>\n", r.Name, 8*r.Size, r.kind, n, group)
	}
	out.WriteString("</feature>\n</target>\n")
	return out.String()
}

func featureTypes(feature string) string {
	switch feature {
	case "core":
		return flagsType("i386_eflags", "CF - PF - AF - ZF SF TF IF DF OF - - NT - RF VM AC VIF VIP ID")
	case "sse":
		return vectorUnion() + flagsType("i386_mxcsr", "IE DE ZE OE UE PE DAZ IM DM ZM OM UM PM - - FZ")
	case "avx512":
		return vectorUnion() + "<vector id=\"v2ui128\" type=\"uint128\" count=\"2\"/>\n"
	}
	return ""
}

// flagsType declares a 32-bit set of flags, named from bit 0 up, with "-" for a gap.
func flagsType(id, bits string) string {
	out := fmt.Sprintf("<flags id=%q size=\"4\">\n", id)
	for bit, name := range strings.Fields(bits) {
		if name != "-" {
			out += fmt.Sprintf("<field name=%q start=\"%d\" end=\"%d\"/>\n", name, bit, bit)
		}
	}
	return out + "</flags>\n"
}

func vectorUnion() string {
	var vectors, fields string
	for _, v := range []struct {
		count         int
		name, element string
	}{
		{8, "bfloat16", "bfloat16"}, {8, "half", "ieee_half"}, {4, "float", "ieee_single"}, {2, "double", "ieee_double"},
		{16, "int8", "int8"}, {8, "int16", "int16"}, {4, "int32", "int32"}, {2, "int64", "int64"},
	} {
		id := fmt.Sprintf("v%d_%s", v.count, v.name)
		vectors += fmt.Sprintf("<vector id=%q type=%q count=\"%d\"/>\n", id, v.element, v.count)
		fields += fmt.Sprintf("<field name=%q type=%q/>\n", id, id)
	}
	return vectors + "<union id=\"vec128\">\n" + fields + "<field name=\"uint128\" type=\"uint128\"/>\n</union>\n"
}
