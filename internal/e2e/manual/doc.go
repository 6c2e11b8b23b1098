// Package manual tests the README and the pages under docs: that their links lead somewhere, that
// their Go snippets compile and check their errors, and that their programs do what the pages say.
package manual
