package amd64

import (
	"sync"

	"golang.org/x/sys/unix"
)

// Features says which optional instructions generated code may use.
type Features struct {
	CPU
	LAHF, RDTSCP bool
	// FSGSBase says that Linux, too, allows rdfsbase.
	FSGSBase bool
}

// HostFeatures describes the processor that this program runs on.
var HostFeatures = sync.OnceValue(func() *Features {
	_, _, c, d := cpuid(0x80000001, 0)
	f := &Features{CPU: *Host(), LAHF: c&1 != 0, RDTSCP: d&(1<<27) != 0}
	const hwcap2, hasFSGSBase = 26, 2 // AT_HWCAP2 and HWCAP2_FSGSBASE
	auxv, _ := unix.Auxv()            // without it, nothing is allowed
	for _, entry := range auxv {
		if entry[0] == hwcap2 {
			f.FSGSBase = entry[1]&hasFSGSBase != 0
		}
	}
	return f
})
