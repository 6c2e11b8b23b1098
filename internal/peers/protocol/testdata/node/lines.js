// Lines collects what a client's callbacks see, for the main flow to print.
export class Lines {
  #waiting = [];
  #wake = () => {};

  add(...words) {
    this.#waiting.push(words.join(" "));
    this.#wake();
  }

  async print(count) {
    while (this.#waiting.length < count) {
      await new Promise((resolve) => (this.#wake = resolve));
    }
    console.log(this.#waiting.splice(0, count).join("\n"));
  }
}
