// One-dimensional flanges, and the rotations that exports of multibody models call but leave out.
package Mechanics
  package Rotational
    package Interfaces
      connector Flange Units.SI.Angle phi; flow Units.SI.Torque tau; end Flange;
      connector Flange_a = Flange;
      connector Flange_b = Flange;
    end Interfaces;
  end Rotational;

  package Translational
    package Interfaces
      connector Flange Units.SI.Position s; flow Units.SI.Force f; end Flange;
      connector Flange_a = Flange;
      connector Flange_b = Flange;
    end Interfaces;
  end Translational;

  package MultiBody
    package Frames
      function planarRotationAngle "The angle about e between the frames that resolve v as v1, v2"
        input Real e[3], v1[3], v2[3];
        output Real angle = atan2(-cross(e, v1)*v2, v1*v2 - (e*v1)*(e*v2));
      end planarRotationAngle;

      package TransformationMatrices
        function resolve1 input Real T[3, 3], v2[3]; output Real v1[3] = v2*T; end resolve1;
        function resolve2 input Real T[3, 3], v1[3]; output Real v2[3] = T*v1; end resolve2;

        function planarRotation "Rodrigues' formula, for the frame turned about e"
          input Real e[3], angle;
          output Real T[3, 3] =
            outerProduct(e, e) + (identity(3) - outerProduct(e, e))*cos(angle) - skew(e)*sin(angle);
        end planarRotation;
      end TransformationMatrices;
    end Frames;
  end MultiBody;
end Mechanics;
