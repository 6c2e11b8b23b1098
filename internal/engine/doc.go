// Package engine is what each system's public types ask of the file or of Redis. It
// is internal, so that it can change without breaking a program.
//
// The public packages import it, so it cannot name their types. Where it needs one it
// has a type parameter of the same name, and the public method of the same name says
// what a method does. Package backend fills the parameters in.
package engine
