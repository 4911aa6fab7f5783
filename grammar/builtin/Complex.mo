// The operators of Complex that exports call but leave out.
operator record Complex
  Real re, im = 0;

  package constructor
    function fromReal
      input Real re, im = 0;
      output Complex result = Complex(re, im);
    end fromReal;
  end constructor;

  package '*'
    function multiply
      input Complex c1, c2;
      output Complex c3 = Complex(c1.re*c2.re - c1.im*c2.im, c1.re*c2.im + c1.im*c2.re);
    end multiply;

    function scalarProduct
      input Complex c1[:], c2[size(c1, 1)];
      output Complex c3 = Complex(c1.re*c2.re - c1.im*c2.im, c1.re*c2.im + c1.im*c2.re);
    end scalarProduct;
  end '*';
end Complex;
