package gdbtests

var kernelSafetyCases = []kernelCase{}
